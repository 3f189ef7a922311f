//! Frames that wait for a stalled node, and that its framer finds only after it has caught up.

use farbus::engine::FrameDrop;

use crate::sim::*;

type Command = Box<dyn Frame>;

/// A protocol, and two commands. The first needs silence or more input to end it.
fn commands() -> [(&'static str, Command, Command); 3] {
    let text = |text: &str| Box::new(text.as_bytes().to_vec());
    [
        (BREAK, Box::new(write(EVERYONE, 1)), Box::new(write(EVERYONE, 2))),
        (DCN, text("/0002:RY1,T:XX\r"), text("/0002:RY2,T:XX\r\n")),
        (RAW, text("toggle 1"), text("toggle 2")),
    ]
}

fn start(protocol: &str) -> Network {
    Network::start([centre(protocol).with("suppress = '3s'"), site(protocol)]).unchecked()
}

#[test]
fn fresh_input_behind_a_stale_command_does_not_make_it_fresh() {
    for (protocol, old, new) in commands() {
        let mut net = start(protocol);
        net.stall(1, secs(60), |net| _ = net.send(NEAR, &*old));
        net.send(NEAR, &*new);
        // Without a pause between them, raw frames are one.
        let expected = Vec::from_iter((protocol != RAW).then(|| net.bytes(FAR, &*new)));
        assert_eq!(net.listen(FAR, secs(5)), expected, "{protocol}");
        assert_eq!(net.frames_dropped(1, FrameDrop::Stale), 1, "{protocol}");
        net.cross(NEAR, FAR, &*new);
    }
}

#[test]
fn a_command_lives_as_much_less_as_it_may_have_waited() {
    for (held, runs) in [(ms(500), 1), (ms(1500), 0)] {
        for (protocol, command, _) in commands() {
            let mut net = start(protocol);
            net.stall(1, secs(2), |net| {
                net.hold(1);
                net.send(NEAR, &*command);
            });
            net.run(held);
            net.release(1);
            assert_eq!(net.listen(FAR, secs(5)).len(), runs, "{protocol}, held for {held:?}");
        }
    }
}

#[test]
fn a_read_that_has_waited_does_not_renew_the_caches_lease() {
    let mut net = Network::start([centre(DATA).with("cache = '30s'"), site(DATA)]).unchecked();
    net.add_pcds(FAR, [2]);
    net.poll_all(NEAR, Master::new([2], Work::Scan(&[9100], 0), 200));
    net.stall(1, secs(10), |net| _ = net.send(NEAR, &read(2, 9100)));
    assert!(!net.listen(FAR, secs(20)).is_empty());
    net.expect_silence(FAR, secs(30));
}
