//! The rules that hold for every input, through the public API.
//!
//! | Rule | Modules |
//! |---|---|
//! | A request is refused only if it does not fit. | `refusals`, `last_resorts`, `races`, `refusal_search` |
//! | No call holds up the machine. | `stalls`, `after_effects`, `waiting` |
//! | The caches are bounded together, and trouble costs only the request that has it. | `budgets` |
//! | Memory that is not the heap's is never touched. | `memory_maps` |
//! | What is promised is mapped. | `mappings` |
//! | Safe code cannot corrupt memory. | `soundness`, `cutting_in` |
//! | Nothing is refused while the kernel can still give memory back. | `full_ram`, `eviction` |
//! | A frame has the owners that it was given. | `frames`, `vm_calls` |
//!
//! The rule for the depth of the stack is in `tests/stack.rs`, since it needs another profile. The
//! rule that no call grows faster than its job is in `tests/steps`, since it needs other flags.

mod after_effects;
mod budgets;
#[cfg(all(target_arch = "x86_64", target_os = "linux", not(miri), not(kheap_asan)))]
mod cutting_in;
mod eviction;
#[macro_use]
mod frames;
mod full_ram;
mod last_resorts;
mod mappings;
mod memory_maps;
mod races;
mod refusal_search;
mod refusals;
#[allow(dead_code, reason = "the heap's own tests use the rest")]
#[path = "../heap/rig.rs"]
mod rig;
mod soundness;
#[cfg(all(target_arch = "x86_64", target_os = "linux", not(miri), not(kheap_asan)))]
mod stalls;
mod support;
mod vm_calls;
mod waiting;
