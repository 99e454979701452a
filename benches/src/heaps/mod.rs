//! The allocators under test, each reduced to a name and a way to build it in lent memory.

pub mod caches;
pub mod checked;
pub mod frames;
pub mod ours;
pub mod peers;
mod wrap;

use std::alloc::GlobalAlloc;

use anyhow::{Context, Result};

use crate::arena::Memory;

/// What a column means for the ratio of its row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// kheap: the figure that is judged.
    Subject,
    /// A rival: the best of them sets the ratio.
    Peer,
    /// Shown for scale only.
    Reference,
}

/// A heap that is ready for calls.
pub enum Instance<'a> {
    Shared(Box<dyn GlobalAlloc + Sync + 'a>),
    OneThread(Box<dyn GlobalAlloc + 'a>),
}

impl Instance<'_> {
    pub fn get(&self) -> &dyn GlobalAlloc {
        match self {
            Self::Shared(heap) => &**heap,
            Self::OneThread(heap) => &**heap,
        }
    }

    /// Panics unless threads may share the heap.
    pub fn shared(&self) -> &(dyn GlobalAlloc + Sync) {
        match self {
            Self::Shared(heap) => &**heap,
            Self::OneThread(_) => panic!("this heap serves one thread"),
        }
    }

    /// The size of the allocator's own struct, which lies outside its memory.
    pub fn struct_bytes(&self) -> usize {
        size_of_val(self.get())
    }
}

pub type Build = fn(Memory<'_>) -> Instance<'_>;

#[derive(Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    pub role: Role,
    /// Its configurations. Timed rows use the first; memory rows keep the best of all.
    pub builds: &'static [Build],
}

impl Contender {
    const fn new(name: &'static str, role: Role, builds: &'static [Build]) -> Self {
        Self { name, role, builds }
    }

    pub fn build<'a>(&self, memory: Memory<'a>) -> Instance<'a> {
        self.builds[0](memory)
    }

    /// The same allocator, shown for scale.
    pub const fn as_reference(self) -> Self {
        Self { role: Role::Reference, ..self }
    }
}

/// `subject`, then the locked heap peers, then `references`.
pub fn beside_peers(subject: Contender, references: &[Contender]) -> Vec<Contender> {
    [&[subject][..], &peers::LOCKED, references].concat()
}

/// Every allocator that the command line can name. Those with no lock are left out, but for ours.
pub fn all() -> Vec<Contender> {
    let references = [peers::MALLOC, peers::MIMALLOC, peers::LOCK_ONLY, peers::NO_HEAP];
    [
        &ours::ALL[..],
        &caches::ALL,
        &checked::LOCKED_HEAP,
        &checked::KERNEL_HEAP,
        &peers::LOCKED,
        &frames::PEERS,
        &references,
    ]
    .concat()
}

pub fn named(name: &str) -> Result<Contender> {
    all().into_iter().find(|contender| contender.name == name).with_context(|| {
        let names: Vec<_> = all().iter().map(|contender| contender.name).collect();
        format!("no allocator is named {name:?}; there are {}", names.join(", "))
    })
}
