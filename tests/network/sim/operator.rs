//! The operator, who is a master like any other to the checker.

use farbus::engine::{Input, Order, Ticket, Verdict};
use farbus::wire::Family;
use farbus::wire::link::Failure;

use super::promises::{Attachment, Rules};
use super::{Answer, Network, Request, secs};

pub(super) struct PlacedOrder {
    /// There are none for an order that is not meant for a bus.
    rules: Option<Rules>,
    verdict: Option<Verdict>,
}

impl Network {
    /// Gives an order, and waits for the verdict.
    #[track_caller]
    pub fn order(&mut self, id: u16, order: Order) -> Verdict {
        let ticket = self.place_order(id, order);
        self.wait(secs(60), |net| net.verdict(ticket).is_some());
        self.verdict(ticket).cloned().unwrap()
    }

    pub fn place_order(&mut self, id: u16, order: Order) -> Ticket {
        let ticket = Ticket(self.orders.len() as u64);
        let asked = match &order {
            Order::Query(bus, command) | Order::Probe(bus, command) => Some((*bus, Request::Sbus(command.clone()))),
            Order::Ask { bus, payload, .. } if bus.family() == Family::Modbus && payload.len() > 1 => {
                Some((*bus, Request::Modbus(payload.clone())))
            }
            _ => None,
        };
        let rules = asked.as_ref().map(|(bus, _)| Rules::of_operator(id, *bus));
        if let Some((rules, (_, request))) = rules.zip(asked) {
            self.promises.asked(self.now, Attachment::Operator(id, ticket), &rules, request);
        }
        self.orders.push(PlacedOrder { rules, verdict: None });
        self.input(id, Input::Order(ticket, order));
        ticket
    }

    /// The operator's command ends.
    pub fn withdraw(&mut self, id: u16, ticket: Ticket) {
        self.input(id, Input::Withdraw(ticket));
    }

    pub fn verdict(&self, ticket: Ticket) -> Option<&Verdict> {
        self.orders[ticket.0 as usize].verdict.as_ref()
    }

    pub(super) fn take_verdict(&mut self, id: u16, ticket: Ticket, verdict: Verdict) {
        let order = &mut self.orders[ticket.0 as usize];
        assert!(order.verdict.replace(verdict.clone()).is_none(), "two verdicts for one order");
        let (Some(rules), place) = (order.rules, Attachment::Operator(id, ticket)) else { return };
        match verdict {
            Verdict::Reply(reply) => self.promises.replied(self.now, place, &rules, &Answer::Sbus(reply)),
            Verdict::Answer(reply) => self.promises.replied(self.now, place, &rules, &Answer::Modbus(reply)),
            Verdict::Done => self.promises.reported_as_sent(place, &rules),
            Verdict::Failed(Failure::NoRoute | Failure::Busy | Failure::PortDown) | Verdict::Refused(_) => {
                self.promises.reported_as_not_run(place, &rules);
            }
            _ => {}
        }
    }
}
