//! Connects the test framework to this kernel, and checks the heap after every test.
//!
//! A file in `tests/` becomes a test kernel with these lines:
//!
//! ```ignore
//! #![no_std]
//! #![no_main]
//! #![feature(custom_test_frameworks)]
//! #![test_runner(kernel_demo::testing::run)]
//! #![reexport_test_harness_main = "test_main"]
//!
//! kernel_demo::test_kernel!(test_main);
//! ```

use core::fmt;

use crate::{exit, heap, options, println};

struct Demo;

impl ktest::Kernel for Demo {
    fn println(line: fmt::Arguments<'_>) {
        println!("{line}");
    }

    fn option(key: &str) -> Option<&'static str> {
        options::get(key)
    }

    fn exit(success: bool) -> ! {
        exit::exit(success)
    }

    fn check(test: &dyn Fn()) {
        let before = heap::Audit::begin();
        test();
        before.end("the test");
    }
}

/// Runs `tests` and ends the run.
pub fn run(tests: &[&dyn ktest::Test]) {
    ktest::run::<Demo>(tests)
}

/// Defines the entry point of a test kernel, which sets the machine up and calls `$test_main`.
#[macro_export]
macro_rules! test_kernel {
    ($test_main:path) => {
        bootloader_api::entry_point!(start, config = &$crate::BOOT_CONFIG);

        fn start(boot: &'static mut bootloader_api::BootInfo) -> ! {
            // SAFETY: this is the entry point, and it was declared with `BOOT_CONFIG`.
            unsafe { $crate::init(boot) };
            $test_main();
            unreachable!("the test runner ends the run")
        }
    };
}
