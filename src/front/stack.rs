//! A stack of free blocks, linked through their first words.

use core::ptr::NonNull;

use crate::error::{Corruption, ensure};
use crate::pool::Pool;
use crate::region::Map;
use crate::util::poison::{peek, poke};

/// It owns its blocks, each of which has room for a pointer. All zeros is an empty stack.
pub(crate) struct Stack(Option<NonNull<u8>>);

impl Stack {
    pub(crate) const EMPTY: Self = Self(None);

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// # Safety
    ///
    /// The block is free, has room for a pointer, and is the stack's until it is popped.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, block: NonNull<u8>) {
        // SAFETY: by this function's contract.
        unsafe { poke(block.cast(), self.0.replace(block)) }
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<NonNull<u8>> {
        self.pop_aligned(1)
    }

    /// Pops the top block, if it is aligned to `align`.
    #[inline(always)]
    pub(crate) fn pop_aligned(&mut self, align: usize) -> Option<NonNull<u8>> {
        let block = self.0?;
        if block.addr().get() & (align - 1) != 0 {
            cold();
            return None;
        }
        // SAFETY: `push` left the link in the block.
        self.0 = unsafe { peek(block.cast()) };
        Some(block)
    }

    /// Takes the first block below the top one that is aligned to `align`, down to `depth`.
    #[inline]
    pub(crate) fn find_aligned(&mut self, align: usize, depth: usize) -> Option<NonNull<u8>> {
        let mut above = self.0?;
        for _ in 1..depth {
            // SAFETY: `push` left a link in each block.
            let mut rest = Self(unsafe { peek(above.cast()) });
            if let Some(block) = rest.pop_aligned(align) {
                // SAFETY: the block above is still the stack's.
                unsafe { poke(above.cast(), rest.0) };
                return Some(block);
            }
            above = rest.0?;
        }
        None
    }

    #[inline(always)]
    pub(crate) fn take(&mut self) -> Self {
        Self(self.0.take())
    }

    /// Gives all blocks to the pool.
    ///
    /// # Safety
    ///
    /// They are the pool's, booked as `size`.
    pub(crate) unsafe fn free_all(&mut self, pool: &mut Pool, size: usize) {
        while let Some(block) = self.pop() {
            // SAFETY: by this function's contract.
            unsafe { pool.free(block.addr(), size) };
        }
    }

    /// Counts the blocks, after checking that each has `size` bytes in the heap. It gives up after
    /// `most`, as it must on a circle.
    pub(crate) fn validate(
        &self,
        map: &Map,
        size: usize,
        most: usize,
    ) -> Result<usize, Corruption> {
        let (mut next, mut count, mut holder) = (self.0, 0, 0);
        while let Some(block) = next {
            let at = block.addr().get();
            let inside = map.find(at).is_some_and(|region| region.holds(at, size));
            ensure(inside, "a freed block was written to", holder)?;
            ensure(count < most, "a cache holds a block twice", at)?;
            // SAFETY: the block is in the heap, and the stack calls it free.
            (next, count, holder) = (unsafe { peek(block.cast()) }, count + 1, at);
        }
        Ok(count)
    }
}

/// A stack of stacks, linked through the second words of their top blocks. All zeros is empty.
pub(crate) struct Pile(Option<NonNull<u8>>);

impl Pile {
    /// # Safety
    ///
    /// The stack's blocks have room for two pointers.
    pub(crate) unsafe fn push(&mut self, stack: Stack) {
        if let Some(top) = stack.0 {
            // SAFETY: the block is free, and has a second word.
            unsafe { poke(top.cast::<Option<NonNull<u8>>>().add(1), self.0.replace(top)) }
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Stack> {
        let top = self.0?;
        // SAFETY: `push` left the link in the block.
        self.0 = unsafe { peek(top.cast::<Option<NonNull<u8>>>().add(1)) };
        Some(Stack(Some(top)))
    }

    /// As [`Stack::validate`], for all the stacks.
    pub(crate) fn validate(
        &self,
        map: &Map,
        size: usize,
        most: usize,
    ) -> Result<usize, Corruption> {
        let (mut rest, mut count) = (Self(self.0), 0);
        while rest.0.is_some() {
            count += Stack(rest.0).validate(map, size, most - count)?;
            rest.pop();
        }
        Ok(count)
    }
}

/// Marks a branch as rare.
#[cold]
#[inline(always)]
fn cold() {}
