"""Shows that compare_api.py finds each kind of break, in the JSON that this toolchain's rustdoc writes."""

import subprocess
import tempfile
import unittest
from pathlib import Path

from compare_api import Workspace, compare

RUSTDOC = Path(__file__).resolve().parent.parent / "scripts" / "rustdoc-json"


def describe(folder, inner, outer):
    """A workspace of two crates, in which `outer` depends on `inner`."""
    for name, source in [("inner", inner), ("outer", outer)]:
        options = ["-", "--edition=2024", "--crate-type=lib", f"--crate-name={name}", f"--out-dir={folder}"]
        if name == "outer":
            options.append(f"--extern=inner={folder}/libinner.rmeta")
        subprocess.run(["rustc", "--emit=metadata", "-Awarnings", *options], input=source, text=True, check=True)
        subprocess.run([RUSTDOC, *options], input=source, text=True, check=True)
    return Workspace(folder)


def breaks(released, current):
    """Each argument is the source of both crates. Only `outer` is supported."""
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        return compare(describe(old, *released), describe(new, *current), {"outer"})[0]


def breaks_among(cases):
    """Each case is a line of the released crate, and the line that replaces it."""
    return breaks(*(("", "\n".join(case[side] for case in cases)) for side in (0, 1)))


class CompareApi(unittest.TestCase):
    maxDiff = None

    def test_each_kind_of_break_is_reported(self):
        cases = [
            ("pub fn a() {}", "#[doc(hidden)] pub fn a() {}", "a: this function is gone"),
            ("pub fn b(_: u8) {}", "pub fn b(_: u16) {}", "b: its signature has changed"),
            ("pub const fn c() {}", "pub fn c() {}", "c: its const qualifier is gone"),
            ("pub const D: u8 = 0;", "pub const D: i8 = 0;", "D: its type has changed"),
            ("pub enum E { A }", "pub enum E { A, B }", "E: its complete list of variants has changed"),
            ("pub enum F { A }", "#[non_exhaustive] pub enum F { A }", "F: its complete list of variants is gone"),
            ("pub struct G { pub a: u8 }", "pub struct G { pub a: u8, b: u8 }", "G: its complete list of fields is gone"),
            ("pub struct H(pub u8);", "pub struct H(pub u16);", "H.0: its field has changed"),
            ("#[derive(Clone)] pub struct I;", "pub struct I;", "I: its implementation of core::clone::Clone is gone"),
            (
                "pub struct J(u8);",
                "pub struct J(std::sync::MutexGuard<'static, u8>);",
                "J: its implementation of core::marker::Send is gone",
            ),
            ("pub trait K { fn f(&self) {} }", "pub trait K { fn f(&self); }", "K::f: implementations must now provide it"),
            ("pub trait L {}", "pub trait L: Send {}", "L: its list of supertraits has changed"),
            ("pub trait M {}", "pub trait M { fn f<T>(&self) {} }", "M: its use as dyn is gone"),
            ("pub struct N; impl N { pub fn f(&self) {} }", "pub struct N; impl N { pub fn f(self) {} }", "N::f: its signature has changed"),
        ]
        self.assertCountEqual(breaks_among(cases), [f"outer::{case[2]}" for case in cases])

    def test_additions_and_other_spellings_are_allowed(self):
        cases = [
            ("pub fn a(old: u8) {}", "pub const fn a(new: u8) {} pub fn added() {}"),
            ("#[non_exhaustive] pub enum B { A }", "#[non_exhaustive] pub enum B { A, B }"),
            ("#[non_exhaustive] pub struct C {}", "#[non_exhaustive] pub struct C { pub a: u8 }"),
            ("pub trait D { fn f(&self); }", "pub trait D { fn f(&self) {} fn g(&self) {} }"),
            ("pub struct E; impl E { pub fn f() -> E { E } }", "pub struct E; impl E { pub fn f() -> Self { E } }"),
        ]
        self.assertEqual(breaks_among(cases), [])

    def test_an_item_that_moves_to_another_crate_is_still_checked(self):
        released = ("", "pub struct A(pub u8); pub fn f(_: A) {}")
        outer = "pub use inner::B as A; pub fn f(_: A) {}"
        self.assertEqual(breaks(released, ("mod m { pub struct B(pub u8); } pub use m::*;", outer)), [])
        self.assertEqual(breaks(released, ("pub struct B(pub i8);", outer)), ["outer::A.0: its field has changed"])

    def test_of_an_unsupported_crate_only_what_signatures_name_is_checked(self):
        outer = "pub fn f(_: inner::Named) {}"
        released, current = ("pub struct Named(pub u8); pub struct Other;", outer), ("pub struct Named(pub i8);", outer)
        self.assertEqual(breaks(released, current), ["inner::Named.0: its field has changed"])


if __name__ == "__main__":
    unittest.main()
