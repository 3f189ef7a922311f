//! Trouble with the config file, and with a config that a peer has pushed.

use crate::telemetry::faults::{Area, Kind, Reporter};
use crate::telemetry::notice::ConfigNotice;
use crate::telemetry::subject::Subject;

pub fn of_notice(faults: &mut Reporter, notice: ConfigNotice) {
    match notice {
        ConfigNotice::InForce(origin) => {
            if let Some(note) = origin.note() {
                tracing::info!("config: {note}");
            }
        }
        ConfigNotice::Edited => {
            let text = "the file has been edited, and the old config still runs. Run `systemctl reload farbus`.";
            faults.begin(Subject::Config, Kind::Edited, Area::Node, text);
        }
        ConfigNotice::Spoiled(why) => {
            let text = format_args!("the file has changed, and would fail at the next reload or start: {why}");
            faults.begin(Subject::Config, Kind::Edited, Area::Node, text);
        }
        ConfigNotice::NotEdited => faults.end(Subject::Config, Kind::Edited, "no edit waits any more"),
        ConfigNotice::OnTrial { from, within } => {
            let within = humantime::format_duration(within);
            tracing::info!("config: peer {from} has pushed one, which is undone unless it is confirmed in {within}");
        }
        ConfigNotice::Confirmed => faults.working(Subject::Config, "the push is confirmed"),
        ConfigNotice::Undone(why) => {
            faults.incident(Subject::Config, Kind::Undone, Area::Node, format_args!("a push was undone: {why}"));
        }
    }
}
