//! A test that must panic ends its boot. This module sorts last, so no second boot is needed.

use core::hint::black_box;

ktest::should_panic! {
    "double fault",
    fn a_stack_overflow_is_caught() {
        fn descend(depth: u64) -> u64 {
            if black_box(depth) == u64::MAX { 0 } else { black_box(descend(depth + 1)) + 1 }
        }
        descend(0);
    }
}
