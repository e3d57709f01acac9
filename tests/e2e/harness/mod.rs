//! Runs the built binary and its real peers on loopback. The benchmark shares this module.

// The tests and the benchmark each use a part.
#![allow(dead_code)]

pub(crate) mod clock;
pub(crate) mod crowd;
pub(crate) mod data;
pub(crate) mod disk;
pub(crate) mod ftps;
pub(crate) mod island;
pub(crate) mod nbd;
pub(crate) mod pki;
pub(crate) mod process;
pub(crate) mod raw;
pub(crate) mod relay;
pub(crate) mod server;
pub(crate) mod services;
pub(crate) mod stock;
pub(crate) mod url_copy;
pub(crate) mod workload;

/// Defines a module with one test for each backend, from `fn name(dsi: Dsi) { ... }`.
#[allow(unused_macros)]
macro_rules! on_each_backend {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn blob() {
                super::$name($crate::harness::server::Dsi::Blob);
            }

            #[test]
            fn posix() {
                super::$name($crate::harness::server::Dsi::Posix);
            }
        }
    )*};
}
#[allow(unused_imports)]
pub(crate) use on_each_backend;
