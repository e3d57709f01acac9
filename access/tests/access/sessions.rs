//! Logins and their limits, with no protocol.

use std::time::Duration;

use blobferry_access::{Action, Audit, LoginError, Scope};

use crate::fixture::{Fixture, path};

#[tokio::test]
async fn a_user_at_the_session_limit_is_refused_until_one_ends() {
    let fixture = Fixture::blob(|config| config.limits.user_connections = 1).await;
    let first = fixture.log_in("alice").await;
    let second = fixture.try_log_in("alice", Audit::EachCall, |_| {}).await;
    assert!(matches!(second, Err(LoginError::Unavailable(why)) if why.contains("limited to 1 ")));
    fixture.log_in("bob").await;
    drop(first);
    fixture.log_in("alice").await;
}

#[tokio::test]
async fn the_last_wrong_password_of_a_connection_ends_it() {
    let fixture = Fixture::blob(|config| config.limits.login_attempts = 2).await;
    fixture.log_in("admin").await.manage_users().unwrap().add("carol", Some("her password")).await.unwrap();
    let (authenticator, connection) = (fixture.access.authenticator(), fixture.connect());
    let attempt = async |name, password| authenticator.by_password(&connection, name, password).await.err();
    assert_eq!(attempt("carol", "her password").await, None);
    assert_eq!(attempt("nobody", "her password").await, Some(LoginError::WrongPassword));
    assert!(matches!(attempt("carol", "a wrong one").await, Some(LoginError::Refused(_))));
}

#[tokio::test]
async fn removing_a_user_ends_their_sessions_on_every_server_and_a_login_under_way() {
    let here = Fixture::blob(|_| {}).await;
    let there = Fixture::over(here.backend.clone(), tempfile::tempdir().unwrap(), |config| {
        config.revocation_interval = Duration::from_millis(10);
    });
    let admin = here.log_in("admin").await;
    admin.manage_users().unwrap().add("carol", None).await.unwrap();
    let (local, remote, other) =
        (here.log_in("carol").await, there.log_in("carol").await, there.log_in("bob").await);
    let under_way = here.access.authenticator().by_name("carol").await.unwrap();

    admin.manage_users().unwrap().remove("carol").await.unwrap();
    assert!(local.revoked().is_cancelled());
    tokio::time::timeout(Duration::from_secs(60), remote.revoked().cancelled()).await.unwrap();
    assert!(!other.revoked().is_cancelled());
    let late = here.access.log_in(&here.connect(), under_way, Audit::EachCall).await;
    assert!(matches!(late, Err(LoginError::Refused(why)) if why.contains("has just changed")));
}

#[tokio::test]
async fn only_an_administrator_makes_the_missing_home_of_a_known_user() {
    let fixture = Fixture::posix().await;
    let of_jane = path("/home/jane/file");
    let scoped = fixture.log_in_with("admin", Scope::only([(Action::Read, path("/"))])).await;
    assert!(!scoped.make_missing_home(&of_jane).await);
    assert!(!fixture.log_in("alice").await.make_missing_home(&of_jane).await);
    let admin = fixture.log_in("admin").await;
    assert!(!admin.make_missing_home(&path("/home/jnae/file")).await);
    assert!(admin.make_missing_home(&of_jane).await);
    assert!(!admin.make_missing_home(&of_jane).await);
    admin.storage().stat(&path("/home/jane")).await.unwrap();
}
