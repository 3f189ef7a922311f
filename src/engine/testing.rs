//! For the simulator alone, which must show that its checker notices a broken promise.

#![allow(deprecated)]

use super::Engine;
pub use super::safeguard::Safeguard;

/// From now on `engine` does without this one safeguard.
pub fn disable(engine: &mut Engine, safeguard: Safeguard) {
    engine.cx.disabled = Some(safeguard);
}

#[deprecated = "see `testing::Safeguard`"]
pub type CacheTerm = Safeguard;

#[deprecated = "see `testing::Safeguard`"]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DuplicateDetection {
    #[default]
    On,
    Off,
}

#[doc(hidden)]
impl Engine {
    #[deprecated = "see `testing::disable`"]
    pub fn set_duplicate_detection(&mut self, detection: DuplicateDetection) {
        self.cx.disabled = (detection == DuplicateDetection::Off).then_some(Safeguard::DuplicateDetection);
    }

    #[deprecated = "see `testing::disable`"]
    pub fn waive(&mut self, term: CacheTerm) {
        disable(self, term);
    }
}
