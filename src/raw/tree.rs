//! A search tree whose links are in its nodes, so that it needs no memory of its own.
//!
//! It is a treap, after Aragon and Seidel: ordered from left to right by key, and from top to bottom
//! by priority. A priority is the node's weight and then a hash of its address. So heavy nodes are
//! found first, and among equals the depth is logarithmic.
//!
//! Invariant: every link leads to a live node of lower priority. That also holds in the middle of a
//! change, so a CPU may search without the lock. It then may miss a node, but it comes to an end.

use core::cmp::Ordering;
use core::ptr::{self, NonNull};

use super::sync::AtomicPtr;
use super::sync::Ordering::{Acquire, Release};

/// A node's links to the nodes before it and after it.
pub(crate) struct Branches<T>([AtomicPtr<T>; 2]);

impl<T> Branches<T> {
    pub(crate) const NONE: Self = Self([const { AtomicPtr::new(ptr::null_mut()) }; 2]);
}

/// One way to sort nodes. A node that is in two trees has branches for each.
pub(crate) trait Order {
    type Node;

    fn branches(node: &Self::Node) -> &Branches<Self::Node>;

    fn is_before(node: &Self::Node, other: &Self::Node) -> bool;

    fn weight(_node: &Self::Node) -> u32 {
        0
    }
}

pub(crate) struct Tree<O: Order>(AtomicPtr<O::Node>);

impl<O: Order> Tree<O> {
    pub(crate) const EMPTY: Self = Self(AtomicPtr::new(ptr::null_mut()));

    /// The node that `compare` calls equal to what is sought, or else the first that it calls greater.
    #[inline]
    pub(crate) fn seek(&self, compare: impl Fn(&O::Node) -> Ordering) -> Option<NonNull<O::Node>> {
        let (mut link, mut next) = (&self.0, None);
        while let Some(pointer) = NonNull::new(link.load(Acquire)) {
            // SAFETY: by the module's invariant.
            let node = unsafe { pointer.as_ref() };
            match compare(node) {
                Ordering::Equal => return Some(pointer),
                Ordering::Less => link = &O::branches(node).0[1],
                Ordering::Greater => (link, next) = (&O::branches(node).0[0], Some(pointer)),
            }
        }
        next
    }

    /// Goes down to the node's level, and splits what is below between its two branches.
    ///
    /// # Safety
    ///
    /// The node is in no tree of this order, and stays where it is until it is removed.
    pub(crate) unsafe fn insert(&mut self, pointer: NonNull<O::Node>) {
        // SAFETY: by this function's contract.
        let (new, mut link) = (unsafe { pointer.as_ref() }, &self.0);
        while let Some(node) = Self::follow(link)
            && Self::priority(node) > Self::priority(new)
        {
            link = &O::branches(node).0[O::is_before(node, new) as usize];
        }
        let (mut rest, [before, after]) = (link.load(Acquire), &O::branches(new).0);
        let mut ends = [before, after];
        // SAFETY: by the module's invariant.
        while let Some(node) = unsafe { rest.as_ref() } {
            let side = O::is_before(new, node) as usize;
            ends[side].store(rest, Release);
            ends[side] = &O::branches(node).0[1 - side];
            rest = ends[side].load(Acquire);
        }
        ends[0].store(ptr::null_mut(), Release);
        ends[1].store(ptr::null_mut(), Release);
        link.store(pointer.as_ptr(), Release);
    }

    /// Takes out a node of this tree, and merges its two branches in its place.
    pub(crate) fn remove(&mut self, old: &O::Node) {
        let mut link = &self.0;
        while let Some(node) = Self::follow(link)
            && !ptr::eq(node, old)
        {
            link = &O::branches(node).0[O::is_before(node, old) as usize];
        }
        if Self::follow(link).is_none() {
            return debug_assert!(false, "the node is in the tree");
        }
        let [before, after] = &O::branches(old).0;
        let mut rests = [before.load(Acquire), after.load(Acquire)];
        // SAFETY: by the module's invariant.
        while let (Some(one), Some(other)) = unsafe { (rests[0].as_ref(), rests[1].as_ref()) } {
            let side = (Self::priority(other) > Self::priority(one)) as usize;
            link.store(rests[side], Release);
            link = &O::branches([one, other][side]).0[1 - side];
            rests[side] = link.load(Acquire);
        }
        link.store(rests[rests[0].is_null() as usize], Release);
    }

    /// Makes this tree a view of `other`, for CPUs that do not hold its lock.
    ///
    /// # Safety
    ///
    /// The nodes outlive this tree, and none is ever removed.
    pub(crate) unsafe fn mirror(&self, other: &Self) {
        self.0.store(other.0.load(Acquire), Release);
    }

    fn follow(link: &AtomicPtr<O::Node>) -> Option<&O::Node> {
        // SAFETY: by the module's invariant.
        unsafe { link.load(Acquire).as_ref() }
    }

    fn priority(node: &O::Node) -> u64 {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let hash = (ptr::from_ref(node).addr() as u64).wrapping_mul(GOLDEN);
        (O::weight(node) as u64) << u32::BITS
            | (hash ^ hash >> 32).wrapping_mul(GOLDEN) >> u32::BITS
    }
}
