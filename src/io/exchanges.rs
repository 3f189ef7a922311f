//! Joins the engine's management exchanges to the tasks that wait for them.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};

use super::fleet::Fleet;
use crate::config::Name;
use crate::engine::net::management::interface::{
    Manageability, ManagementFailure, ManagementInput, ManagementOutput, ManagementRequest, Progress, Received,
};
use crate::engine::ticket::Ticket;
use crate::wire::management::Response;

const WAITING_REQUESTS: usize = 16;

/// A manager's request to this node.
pub struct Asked {
    pub received: Received,
    pub from: Name,
    pub request: Vec<u8>,
}

/// How this node's request to a peer stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Update {
    Begun,
    Progress(Progress),
    Finished(Result<Vec<u8>, ManagementFailure>),
}

#[derive(Default)]
pub struct Exchanges {
    tickets: u64,
    open: HashMap<Ticket, (Name, watch::Sender<Update>)>,
    attendant: Option<mpsc::Sender<Asked>>,
    fleet: Option<Fleet>,
    /// What the engine has said of its peers before there was a `fleet` to tell.
    unreported: HashMap<Name, Manageability>,
}

impl Exchanges {
    pub fn attend(&mut self) -> mpsc::Receiver<Asked> {
        let (attendant, requests) = mpsc::channel(WAITING_REQUESTS);
        self.attendant = Some(attendant);
        requests
    }

    pub fn report_peers(&mut self, fleet: Fleet) {
        self.unreported.drain().for_each(|(peer, state)| fleet.note_peer(peer, state));
        self.fleet = Some(fleet);
    }

    pub fn ask(&mut self, peer: Name, request: ManagementRequest) -> (ManagementInput, watch::Receiver<Update>) {
        let (updates, updated) = watch::channel(Update::Begun);
        self.tickets += 1;
        self.open.insert(Ticket(self.tickets), (peer.clone(), updates));
        (ManagementInput::Ask(Ticket(self.tickets), peer, request), updated)
    }

    /// Withdraws the requests that nobody waits for any more.
    pub fn abandoned(&mut self) -> Vec<ManagementInput> {
        let abandoned = self.open.extract_if(|_, (_, updates)| updates.is_closed());
        abandoned.map(|(ticket, (peer, _))| ManagementInput::Withdraw(ticket, peer)).collect()
    }

    /// Returns the response to a request that no task can take.
    pub fn carry_out(&mut self, output: ManagementOutput) -> Option<ManagementInput> {
        match output {
            ManagementOutput::Progress(ticket, progress) => {
                self.open.get(&ticket)?.1.send_replace(Update::Progress(progress));
            }
            ManagementOutput::Finished(ticket, result) => {
                self.open.remove(&ticket)?.1.send_replace(Update::Finished(result));
            }
            ManagementOutput::Peer(peer, state) => match &self.fleet {
                Some(fleet) => fleet.note_peer(peer, state),
                None => drop(self.unreported.insert(peer, state)),
            },
            ManagementOutput::Request(received, from, request) => {
                let asked = Asked { received, from, request };
                if self.attendant.as_ref().is_none_or(|attendant| attendant.try_send(asked).is_err()) {
                    let refusal = Response::Refused("the node cannot attend to this now; try again".into());
                    return Some(ManagementInput::Respond(received, refusal.emit()));
                }
            }
        }
        None
    }
}
