//! Values that own frames or address space, and give them back when they are dropped.
//!
//! Each refers to its heap as a trait object, so that its type does not repeat the heap's platform,
//! CPUs and lock. Only a constructor makes that object, so a kernel that calls none has none of the code.

mod dma;
mod dma_allocator;
mod frames;
mod window;

pub use dma::{DmaBuffer, DmaData, DmaLimits};
pub use dma_allocator::DmaAllocator;
pub use frames::{OwnedFrames, SharedFrame};
pub use window::{AddressRange, KernelStack};
