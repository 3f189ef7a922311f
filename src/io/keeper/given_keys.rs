//! The keys for its sites that a standby gets from its primary. They are kept in `state_dir`.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use zeroize::Zeroizing;

use crate::config::edit::Document;
use crate::config::enrol::standby;
use crate::config::{Key, Role, Stored};
use crate::files;
use crate::wire::NodeId;
use crate::wire::invitation::Secret;
use crate::wire::management::Response;

pub fn store(stored: &Stored, from: NodeId, keys: &[(NodeId, Secret)]) -> Response {
    if stored.config.role != (Role::Standby { primary: from }) {
        return Response::Refused("this node is not that peer's standby, and takes no keys from it".into());
    }
    let write = |(site, Secret(key)): &(NodeId, Secret)| {
        let key = Key::from(*key);
        let path = standby::key_file(&stored.config.state_dir, *site, &key);
        if Key::of_file(&path).as_ref() == Some(&key) {
            return Ok(());
        }
        fs::create_dir_all(files::folder_of(&path))?;
        files::replace(&path, Zeroizing::new(key.reveal() + "\n").as_bytes())
    };
    match keys.iter().try_for_each(write) {
        Ok(()) => Response::Done,
        Err(error) => {
            Response::Refused(format!("it cannot store keys in {}: {error}", stored.config.state_dir.display()))
        }
    }
}

/// Deletes the given keys that neither the config in force nor the config file names.
pub fn delete_unused(stored: &Stored) {
    let (Role::Standby { .. }, folder) = (stored.config.role, files::folder_of(&stored.path)) else { return };
    let Ok(documents) =
        [&stored.text, &stored.file].map(|text| Document::parse(text)).into_iter().collect::<Result<Vec<_>, _>>()
    else {
        return;
    };
    let used: BTreeSet<PathBuf> = documents.iter().flat_map(Document::key_files).map(|it| folder.join(it)).collect();
    let present = fs::read_dir(folder.join(standby::key_folder(&stored.text))).into_iter().flatten().flatten();
    let given = present.map(|file| file.path()).filter(|path| standby::is_key_file(path));
    given.filter(|path| !used.contains(path)).for_each(|path| drop(fs::remove_file(path)));
}
