//! Sorted listings: `Storage::list_after`, and `list_keys` on top of it.

use super::support::{Fixture, Session, failure};
use crate::{
    Depth::{self, Children, Recursive},
    ErrorKind::{NotADirectory, NotFound, PermissionDenied},
    list_keys,
};

/// In byte order. Space, `-` and `.` sort before `/`, so this is not the order of the names.
const KEYS: [&str; 18] = [
    "B",
    "a b/",
    "a b/x",
    "a-b-c",
    "a-b/",
    "a-b/x",
    "a.txt",
    "a/",
    "a/m-n",
    "a/m/",
    "a/m/x",
    "a/m0",
    "a0",
    "b/",
    "c",
    "z",
    "é",
    "\u{1f600}",
];

async fn names(user: &Session, path: &str, after: &str, limit: usize) -> Vec<String> {
    let page = user.list_after(&user.at(path), after, limit).await.unwrap();
    page.into_iter().map(|entry| entry.name).collect()
}

async fn keys(user: &Session, path: &str, depth: Depth, after: &str, limit: usize) -> Vec<String> {
    let page = list_keys(&**user, &user.at(path), depth, after, limit).await.unwrap();
    page.into_iter().map(|entry| entry.key).collect()
}

async fn make_tree(user: &Session) {
    for key in KEYS {
        if key.ends_with('/') {
            user.mkdir(key).await.unwrap();
        } else {
            user.put(key, key.as_bytes()).await;
        }
    }
}

/// Positions at each key, just before it and just after it, and some that are no path.
fn positions() -> Vec<String> {
    let near = |key: &str| {
        [key.to_owned(), key.trim_end_matches('/').to_owned(), format!("{key}-"), format!("{key}/")]
    };
    let odd =
        ["", "/", "a//", "a/../c", "a\0z", ".versions-", "a/.versions/", "\u{10ffff}"].map(str::to_owned);
    KEYS.into_iter().flat_map(near).chain(odd).chain(["a".repeat(5000)]).collect()
}

pub async fn pages_of_names_are_sorted_and_start_after_any_text(Fixture { alice, .. }: &Fixture) {
    make_tree(alice).await;
    let all = alice.entries(".").await.unwrap();
    for after in positions() {
        for limit in [0, 1, 3, usize::MAX] {
            let expected: Vec<_> =
                all.iter().filter(|entry| entry.name > after).take(limit).cloned().collect();
            assert_eq!(
                alice.list_after(&alice.home(), &after, limit).await.unwrap(),
                expected,
                "after {after:?}"
            );
        }
    }
}

pub async fn pages_of_keys_are_in_byte_order_from_any_position(Fixture { alice, .. }: &Fixture) {
    assert!(KEYS.is_sorted());
    make_tree(alice).await;
    for depth in [Children, Recursive] {
        let is_listed = |key: &&str| depth == Recursive || !key.trim_end_matches('/').contains('/');
        for after in positions() {
            for limit in [0, 1, 2, usize::MAX] {
                let expected = KEYS.into_iter().filter(is_listed).filter(|key| *key > after.as_str());
                let expected: Vec<_> = expected.take(limit).collect();
                assert_eq!(
                    keys(alice, ".", depth, &after, limit).await,
                    expected,
                    "{depth:?} after {after:?}"
                );
            }
        }
    }
    for entry in list_keys(&**alice, &alice.home(), Recursive, "", usize::MAX).await.unwrap() {
        assert_eq!(entry.metadata, alice.describe(&entry.key).await.unwrap());
    }
}

pub async fn a_listing_resumes_after_a_key_that_was_removed(Fixture { alice, .. }: &Fixture) {
    make_tree(alice).await;
    alice.rm("a/m/x").await.unwrap();
    alice.rmdir("a/m").await.unwrap();
    assert_eq!(keys(alice, ".", Recursive, "a/m/x", 2).await, ["a/m0", "a0"]);
    assert_eq!(names(alice, "a", "m", 5).await, ["m-n", "m0"]);
}

pub async fn pages_refuse_and_hide_what_a_whole_listing_does(Fixture { alice, bob, admin, .. }: &Fixture) {
    alice.put("file", b"data").await;
    for (user, path, kind) in
        [(alice, "missing", NotFound), (alice, "file", NotADirectory), (bob, "../alice", PermissionDenied)]
    {
        for (after, limit) in [("", 1), ("a-b/c", 1), ("", 0)] {
            assert_eq!(failure(user.list_after(&user.at(path), after, limit).await), kind);
            assert_eq!(failure(list_keys(&**user, &user.at(path), Recursive, after, limit).await), kind);
        }
    }
    assert_eq!(names(admin, "/home", "", 2).await, ["admin", "alice"]);
    // The two homes before his are hidden, and must not use up the page.
    assert_eq!(names(bob, "/home", "", 1).await, ["bob"]);
    assert_eq!(keys(bob, "/", Recursive, "home/alice/", 9).await, ["home/bob/", "public/"]);
}

pub async fn pages_of_versions_are_sorted_as_names(Fixture { alice, .. }: &Fixture) {
    if alice.versioned().is_none() {
        return;
    }
    for _ in 0..11 {
        alice.put("file", b"data").await;
    }
    alice.put("deleted", b"data").await;
    alice.rm("deleted").await.unwrap();
    assert_eq!(names(alice, ".versions/file", "1", 3).await, ["10", "11", "2"]);
    assert_eq!(names(alice, ".versions", "d", 5).await, ["deleted", "file"]);
}
