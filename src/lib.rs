//! A heap for kernels.
#![no_std]
