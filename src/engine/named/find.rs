//! The search for an object among those that a named cache keeps itself.

use core::cell::Cell;

use super::Descriptor;
use crate::error::{Corruption, ensure};
use crate::region::Map;

impl Descriptor {
    /// Whether its reserve or its list has the object at `address`, which is in one of its slabs.
    pub(crate) fn keeps(&self, map: &Map, address: usize) -> Result<bool, Corruption> {
        let is_found = Cell::new(false);
        let is_object = |object: usize| {
            is_found.set(is_found.get() || object == address);
            map.holds(object, self.shape.stride)
        };
        let are_sound = [&self.reserve, &self.listed].into_iter().all(|stack| {
            // SAFETY: the test accepts only memory of the heap.
            unsafe { stack.0.count(stack.len(), &is_object) }.is_some()
        });
        ensure(are_sound || is_found.get(), "a reserve has lost an object", 0)?;
        Ok(is_found.get())
    }
}
