//! What the checked heap reads of a request for frames.

use super::Frames;

impl Frames {
    pub(crate) const fn count(&self) -> usize {
        self.count
    }
}
