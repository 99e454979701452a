//! The one intrusive, doubly linked list: of free blocks, of slabs and of free extents.
//!
//! No node points back at the list's head, so a list can be moved.

use core::iter;

/// Where the links of nodes named by `K` are kept.
pub(crate) trait Links<K> {
    fn next(&self, node: K) -> Option<K>;
    fn prev(&self, node: K) -> Option<K>;
    fn set_next(&self, node: K, next: Option<K>);
    fn set_prev(&self, node: K, prev: Option<K>);
}

#[derive(Clone, Copy)]
pub(crate) struct List<K>(Option<K>);

impl<K: Copy> List<K> {
    pub(crate) const EMPTY: Self = Self(None);

    #[inline(always)]
    pub(crate) fn first(&self) -> Option<K> {
        self.0
    }

    /// Puts `node`, which is in no list, first.
    #[inline(always)]
    pub(crate) fn push(&mut self, links: &impl Links<K>, node: K) {
        let next = self.0.replace(node);
        links.set_next(node, next);
        links.set_prev(node, None);
        if let Some(next) = next {
            links.set_prev(next, Some(node));
        }
    }

    /// Takes out `node`, which is in this list.
    #[inline(always)]
    pub(crate) fn remove(&mut self, links: &impl Links<K>, node: K) {
        let (next, prev) = (links.next(node), links.prev(node));
        match prev {
            Some(prev) => links.set_next(prev, next),
            None => self.0 = next,
        }
        if let Some(next) = next {
            links.set_prev(next, prev);
        }
    }

    /// The nodes in order. A node's links are read only when the one after it is asked for, so a
    /// caller can check each node before it is trusted.
    #[inline(always)]
    pub(crate) fn iter<L: Links<K>>(self, links: &L) -> impl Iterator<Item = K> {
        let mut last = None;
        iter::from_fn(move || {
            last = Some(last.map_or(self.0, |last| links.next(last))?);
            last
        })
    }
}
