//! A peer's main path and its backup, and which of them requests take.

use std::iter;

use super::outbound::Outbound;
use super::path::{Fitness, Path};
use crate::engine::event::PathRole;
use crate::engine::snapshot::Health;

pub struct Paths {
    main: Path,
    backup: Option<Path>,
    /// The path that requests take. While neither works, it is the last one that did.
    active: PathRole,
}

impl Paths {
    pub fn new(main: Path, backup: Option<Path>) -> Self {
        Self { main, backup, active: PathRole::Main }
    }

    /// Takes over from `old` whatever the new config has not changed.
    pub fn inherit(&mut self, old: &mut Self) {
        for path in self.iter_mut() {
            if let Some(before) = old.iter_mut().find(|before| path.continues(before)) {
                path.inherit(before);
            }
        }
        self.active = self.get(old.active).role;
    }

    pub fn iter(&self) -> impl Iterator<Item = &Path> {
        iter::once(&self.main).chain(&self.backup)
    }

    pub fn iter_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut Path> {
        iter::once(&mut self.main).chain(&mut self.backup)
    }

    /// The path with this role. The main path stands in for a backup that a reload has removed.
    pub fn get(&self, role: PathRole) -> &Path {
        self.backup.as_ref().filter(|_| role == PathRole::Backup).unwrap_or(&self.main)
    }

    pub fn get_mut(&mut self, role: PathRole) -> &mut Path {
        match (role, &mut self.backup) {
            (PathRole::Backup, Some(backup)) => backup,
            _ => &mut self.main,
        }
    }

    pub fn active(&self) -> &Path {
        self.get(self.active)
    }

    pub fn active_mut(&mut self) -> &mut Path {
        self.get_mut(self.active)
    }

    /// The health of the main path, and of the backup if there is one.
    pub fn health(&self) -> [Option<Health>; 2] {
        [Some(&self.main), self.backup.as_ref()].map(|path| Some(path?.fitness().map_or(Health::Down, |_| Health::Up)))
    }

    /// The fittest working path that `usable` accepts; of two that are as fit, the main one.
    pub fn best(&mut self, usable: impl Fn(&Path) -> bool) -> Option<&mut Path> {
        self.iter_mut().rev().filter(|path| path.fitness().is_some() && usable(path)).max_by_key(|path| path.fitness())
    }

    /// Marks the paths whose answers are overdue as suspect or down.
    pub fn judge(&mut self, out: &mut Outbound) {
        let mut spare = None;
        if let Some(backup) = &mut self.backup {
            backup.judge(out, None);
            spare = (backup.fitness() == Some(Fitness::Trusted)).then(|| backup.timeout(out, [0, 0]));
        }
        self.main.judge(out, spare);
        // The last path needs no probation, since no other could carry its traffic meanwhile, and the pings would
        // crowd a radio.
        self.get_mut(PathRole::Backup).end_probation();
    }

    /// Changes to the best path, and returns it if that is a change.
    pub fn choose(&mut self) -> Option<PathRole> {
        let current = self.active().fitness();
        let (role, fitness) = self.best(|_| true).map(|path| (path.role, path.fitness()))?;
        // Between two suspect paths there is nothing to gain.
        let is_change = role != self.active && (fitness != Some(Fitness::Suspect) || current.is_none());
        is_change.then(|| {
            self.active = role;
            role
        })
    }
}
