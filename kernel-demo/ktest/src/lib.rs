//! A test framework that runs inside a kernel, on `custom_test_frameworks`.
//!
//! The kernel runs the tests and announces each step over its serial port. `kernel-runner`, on
//! the host, does the rest: it prints a line for each test, keeps the time limit, and boots again
//! after a test that never returns. This crate has no dependencies and never allocates.
//!
//! A kernel implements [`Kernel`], names a function that calls [`run`] as its `test_runner`, and
//! sends [`Event::Panic`] first thing in its panic handler. In a copy of kheap's `examples/starter`,
//! these lines go in `src/main.rs`:
//!
//! ```ignore
//! // After `#![no_main]`:
//! #![cfg_attr(test, feature(custom_test_frameworks), test_runner(tests::run))]
//! #![cfg_attr(test, reexport_test_harness_main = "test_main")]
//! #[cfg(test)]
//! mod tests;
//!
//! // In the entry point, once there is a heap:
//! #[cfg(test)]
//! test_main();
//!
//! // First in the panic handler:
//! println!("{}", ktest::Event::Panic);
//! ```
//!
//! And this is `src/tests/mod.rs`, beside a copy of the demo kernel's `options.rs`:
//!
//! ```ignore
//! #[allow(dead_code)]
//! mod options;
//!
//! use alloc::vec::Vec;
//! use core::fmt::{Arguments, Write};
//!
//! struct Tests;
//!
//! impl ktest::Kernel for Tests {
//!     fn println(line: Arguments<'_>) {
//!         _ = writeln!(crate::serial(), "{line}");
//!     }
//!     fn option(key: &str) -> Option<&'static str> {
//!         options::get(key)
//!     }
//!     fn exit(success: bool) -> ! {
//!         crate::exit(success)
//!     }
//! }
//!
//! pub fn run(tests: &[&dyn ktest::Test]) {
//!     ktest::run::<Tests>(tests)
//! }
//!
//! #[test_case]
//! fn addition_works() {
//!     assert_eq!(1 + 1, 2);
//! }
//!
//! ktest::should_panic! {
//!     "out of bounds",
//!     fn indexing_is_checked() {
//!         Vec::<u8>::new()[0];
//!     }
//! }
//! ```

#![no_std]
#![forbid(unsafe_code)]

mod event;

use core::fmt;

pub use event::Event;

/// What the framework needs from a kernel.
pub trait Kernel {
    /// Writes one line to the serial port, in one piece.
    fn println(line: fmt::Arguments<'_>);

    /// The value of a boot option. The runner passes `filter` and `skip`.
    fn option(key: &str) -> Option<&'static str>;

    /// Switches the machine off.
    fn exit(success: bool) -> !;

    /// Calls `test` once, and panics if it left something wrong behind, such as a leak. A test
    /// that must panic does not return, so the checks after it do not apply to it.
    fn check(test: &dyn Fn()) {
        test();
    }
}

/// Something that `#[test_case]` can mark: a function, or the result of [`should_panic!`].
pub trait Test {
    /// The test's path, starting with its crate.
    fn path(&self) -> &'static str;

    /// Runs the test, which fails by panicking.
    fn run(&self);

    /// The text that the test must panic with, if it must.
    fn expected_panic(&self) -> Option<&'static str> {
        None
    }
}

impl<F: Fn()> Test for F {
    fn path(&self) -> &'static str {
        core::any::type_name::<F>()
    }

    fn run(&self) {
        self();
    }
}

/// A test that passes by panicking. Written with [`should_panic!`].
pub struct ShouldPanic {
    /// The test's path, starting with its crate.
    pub path: &'static str,
    /// Text that the panic's message must contain, with no line break in it.
    pub expected: &'static str,
    /// The test's code.
    pub body: fn(),
}

impl Test for ShouldPanic {
    fn path(&self) -> &'static str {
        self.path
    }

    fn run(&self) {
        (self.body)();
    }

    fn expected_panic(&self) -> Option<&'static str> {
        Some(self.expected)
    }
}

/// Declares a test that must panic with a message that contains the given text.
#[macro_export]
macro_rules! should_panic {
    ($expected:literal, $(#[$attribute:meta])* fn $name:ident() $body:block) => {
        $(#[$attribute])*
        #[test_case]
        #[allow(non_upper_case_globals)]
        const $name: $crate::ShouldPanic = $crate::ShouldPanic {
            path: concat!(module_path!(), "::", stringify!($name)),
            expected: $expected,
            body: || $body,
        };
    };
}

/// Runs the tests that match the `filter` option, less the first `skip` of them, and exits.
pub fn run<K: Kernel>(tests: &[&dyn Test]) -> ! {
    let send = |event: Event<'_>| K::println(format_args!("{event}"));
    let filter = K::option("filter").unwrap_or("");
    let skip = K::option("skip").and_then(|skip| skip.parse().ok()).unwrap_or(0);
    let matching = tests.iter().filter(|test| name(**test).contains(filter));

    send(Event::Plan(matching.clone().count()));
    for test in matching.skip(skip) {
        send(Event::Start(name(*test)));
        K::check(&|| match test.expected_panic() {
            None => test.run(),
            Some(text) => {
                send(Event::Expect(text));
                test.run();
                // Leave at once: a panic from the checks must not pass for the test's own.
                K::exit(false)
            }
        });
        send(Event::Pass);
    }
    K::exit(true)
}

/// A test's path without its crate, as `cargo test` shows it.
fn name(test: &dyn Test) -> &'static str {
    let path = test.path();
    path.split_once("::").map_or(path, |(_, name)| name)
}
