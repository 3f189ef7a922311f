//! Real sockets. All of 127.0.0.0/8 is loopback, which gives a box its second address.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::net::UdpSocket;

use super::*;
use crate::engine::interface::LocalPort;

const SECOND_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

fn bound(listen: &str) -> Bound {
    Bound::new(Binding::Listener(listen.parse().unwrap()).bind().unwrap())
}

fn client() -> UdpSocket {
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    client.set_read_timeout(Some(30 * RETRY)).unwrap();
    client
}

fn next_sender(client: &UdpSocket) -> SocketAddr {
    client.recv_from(&mut [0; 16]).unwrap().1
}

async fn next_flow(bound: &mut Bound) -> Flow {
    poll_fn(|cx| bound.poll_receive(cx)).await.unwrap().0
}

#[tokio::test]
async fn an_answer_leaves_from_the_address_that_was_dialled() {
    for listen in ["0.0.0.0:0", "[::]:0"] {
        let (mut bound, client, mut clients) = (bound(listen), client(), Dialled::default());
        let dialled = SocketAddr::from((SECOND_ADDRESS, bound.local().port()));
        client.send_to(b"question", dialled).unwrap();
        clients.note(next_flow(&mut bound).await);
        bound.send(clients.flow_to(client.local_addr().unwrap()), b"answer").unwrap();
        assert_eq!(next_sender(&client), dialled, "{listen}");
    }
}

#[tokio::test]
async fn an_address_that_the_box_no_longer_has_does_not_stop_a_datagram() {
    for listen in ["0.0.0.0:0", "[::]:0"] {
        let (mut bound, client) = (bound(listen), client());
        let gone = Some(Ipv4Addr::new(192, 0, 2, 99).into());
        bound.send(Flow { local: gone, ..Flow::to(client.local_addr().unwrap()) }, b"answer").unwrap();
        assert_eq!(next_sender(&client).port(), bound.local().port());
    }
}

#[tokio::test]
async fn a_spare_port_that_is_in_use_outlasts_any_number_that_are_not() {
    let (mut bound, client) = (bound("127.0.0.1:0"), client());
    let spare = |number| Flow { port: LocalPort::Spare(number), ..Flow::to(client.local_addr().unwrap()) };
    bound.send(spare(0), b"question").unwrap();
    let in_use = next_sender(&client);
    client.send_to(b"answer", in_use).unwrap();
    assert_eq!(next_flow(&mut bound).await, spare(0));

    let mut others = BTreeSet::new();
    for number in 1..30 {
        bound.send(spare(number), b"question").unwrap();
        others.insert(next_sender(&client));
    }
    assert!(others.len() > 8 && !others.contains(&in_use) && !others.contains(&bound.local()));
    bound.send(spare(0), b"question").unwrap();
    assert_eq!(next_sender(&client), in_use);
}

#[tokio::test]
async fn a_spare_port_that_nobody_answered_is_closed_after_the_next_but_one() {
    let (mut bound, client) = (bound("127.0.0.1:0"), client());
    let [first, second, _] = [0, 1, 2].map(|number| {
        let spare = Flow { port: LocalPort::Spare(number), ..Flow::to(client.local_addr().unwrap()) };
        bound.send(spare, b"question").unwrap();
        next_sender(&client)
    });
    client.send_to(b"far too late", first).unwrap();
    client.send_to(b"late", second).unwrap();
    assert_eq!(next_flow(&mut bound).await.port, LocalPort::Spare(1));
    assert!(poll_fn(|cx| Poll::Ready(bound.poll_receive(cx))).await.is_pending());
}
