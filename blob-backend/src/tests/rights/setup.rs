//! The users, folders and shares that the tests of rights start from.

use blobferry_dsi::{Result, layout::Access};

use crate::tests::fixture::{Repo, Session};

/// Alice has a quota of 3 MiB, and Bob may write in her folder `d`. Her paths are the ones to use.
pub(super) async fn shared_folder() -> (Repo, Session, Session) {
    let repo = Repo::new().await;
    let (alice, bob) = (repo.login("alice").await, repo.login("bob").await);
    repo.admin().await.upkeep().set_quota("alice", Some(3 << 20)).await.unwrap();
    mkdir(&alice, "d").await;
    share(&alice, "d", Some(Access::Write)).await.unwrap();
    (repo, alice, bob)
}

pub(super) async fn mkdir(user: &Session, name: &str) {
    user.0.create_dir(&user.path(name)).await.unwrap();
}

pub(super) async fn share(owner: &Session, name: &str, access: Option<Access>) -> Result<()> {
    owner.versioned().share(&owner.path(name), "bob", access).await
}
