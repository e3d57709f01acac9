//! Homes whose users have yet to log in.

use super::{admin, put};
use crate::{
    cli::Desk,
    harness::{
        server::{Dsi, Server},
        url_copy::UrlCopy,
    },
};

#[test]
fn an_administrator_fills_the_home_of_a_known_user_and_of_no_other() {
    for dsi in [Dsi::Blob, Dsi::Posix] {
        let server = Server::start(dsi);
        let admin = admin(&server);
        let content = put(&admin, "home/alice/f", 1, 1000);
        UrlCopy::new("admin").put(&content, &server.url("/home/bob/f")).succeeds();
        for user in ["alice", "bob"] {
            Desk::of(user, server.url("")).expect("f", &content);
        }
        admin.fails("mkdir -p @home/alcie/d", 4, "blobferry user add");
        admin.fails("cp up @home/alcie/f", 3, "");
        assert_eq!(admin.run("ls @home").succeeds().lines().count(), 3);
    }
}

#[test]
fn an_administrator_makes_a_home_or_sets_its_policy_before_the_first_login() {
    let server = Server::start(Dsi::Blob);
    let admin = admin(&server);
    admin.run("mkdir @home/bob").succeeds();
    admin.run("policy --keep-last 2 @home/alice").succeeds();
    assert_eq!(Desk::new(server.url("")).json("policy @")["own"]["keep_last"], 2);
}
