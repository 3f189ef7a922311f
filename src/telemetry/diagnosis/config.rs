//! Trouble with the config file, and with a config that a peer has pushed.

use crate::config::Loss;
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
            let text = format_args!("the file has changed and does not load, so the last working config runs: {why}");
            faults.begin(Subject::Config, Kind::Edited, Area::Node, text);
        }
        ConfigNotice::NotEdited => faults.end(Subject::Config, Kind::Edited, "no edit waits any more"),
        ConfigNotice::OnTrial { from, within } => {
            let within = humantime::format_duration(within);
            tracing::info!("config: peer {from} has pushed one, which is undone unless it is confirmed in {within}");
        }
        ConfigNotice::Lost(None) => faults.end(Subject::Config, Kind::PushLost, "it has been loaded or pushed anew"),
        ConfigNotice::Lost(Some(loss @ Loss::Whole(_))) => {
            faults.begin(Subject::Config, Kind::PushLost, Area::Node, loss)
        }
        ConfigNotice::Lost(Some(loss)) => {
            faults.close(Subject::Config, Kind::PushLost);
            faults.incident(Subject::Config, Kind::PushChanged, Area::Node, loss);
        }
        ConfigNotice::StateDir(None) => faults.end(Subject::Config, Kind::StateDir, "`state_dir` can be written again"),
        ConfigNotice::StateDir(Some(why)) => {
            let text = format_args!(
                "{why}. No push, log or SLAVE+ write can be stored. A card that has turned read-only is failing."
            );
            faults.begin(Subject::Config, Kind::StateDir, Area::Node, text);
        }
        ConfigNotice::OutOfStep(None) => faults.end(Subject::Config, Kind::OutOfStep, "all nodes are in step"),
        ConfigNotice::OutOfStep(Some(lags)) => {
            faults.begin(
                Subject::Config,
                Kind::OutOfStep,
                Area::Node,
                format_args!("the standby is out of step: {lags}"),
            );
        }
        ConfigNotice::Confirmed => faults.working(Subject::Config, "the push is confirmed"),
        ConfigNotice::Undone(why) => {
            faults.incident(Subject::Config, Kind::Undone, Area::Node, format_args!("a push was undone: {why}"));
        }
    }
}
