//! What one server does holds on the others.

use serde_json::Value;

use super::alice;
use crate::{
    harness::{
        data::{KIB, MIB, noise},
        process::{Launch, PATIENCE, wait_for},
        raw::{Blocks, Control},
        server::Server,
        services::Services,
        url_copy::UrlCopy,
    },
    repository::{admin, numbers, put},
};

fn pair(flags: &[&str]) -> [Server; 2] {
    let services = Services::shared();
    let (catalog, bucket) = (services.new_catalog(), services.new_prefix());
    [(); 2].map(|()| services.server(&catalog, &[&bucket]).flags(flags).start())
}

#[test]
fn versions_have_one_order_and_are_watched_from_anywhere() {
    let servers = pair(&[]);
    let desks = servers.each_ref().map(alice);
    put(&desks[0], "f", 0, 10);
    let mut watch = desks[0].command("watch --json --after 0 --count 4 @f").launch();
    watch.first_line();
    let contents = [1, 2, 3].map(|turn| put(&desks[turn % 2], "f", turn as u64, turn * MIB));
    let size = |line| serde_json::from_str::<Value>(line).unwrap()["size"].clone();
    let sizes: Vec<_> = watch.wait(PATIENCE).succeeds().lines().map(size).collect();
    assert_eq!(sizes, [10, MIB, 2 * MIB, 3 * MIB]);
    for desk in &desks {
        assert_eq!(numbers(desk, "f"), [1, 2, 3, 4]);
        desk.expect(".versions/f/3", &contents[1]);
    }
}

#[test]
fn an_upload_goes_on_at_another_server_after_its_own_has_died() {
    let ([mut first, second], content) = (pair(&["--marker-interval", "50ms"]), noise(1, 3 * MIB));
    let [mut begun, mut resumed] = [&first, &second].map(|server| Control::login(server.port, "alice"));
    begun.ask("MODE E").is(200);
    let [mut data] = begun.begin("STOR file");
    data.block(0, &content[..MIB]);
    wait_for("a marker", || begun.reply().text.contains("0-1048576").then_some(()));
    first.process.kill();

    resumed.ask("MODE E").is(200);
    resumed.ask("REST 0-1048576").is(350);
    let [mut data] = resumed.begin("STOR file");
    data.block(MIB, &content[MIB..]);
    data.end_of_file(1);
    resumed.verdict().is(226);
    UrlCopy::new("alice").expect(&second.url("file"), &content);
}

#[test]
fn a_quota_counts_what_every_server_took() {
    let [first, second] = pair(&[]);
    admin(&first).run("quota --user alice --set 1MiB @").succeeds();
    put(&alice(&first), "a", 1, 700 * KIB);
    UrlCopy::new("alice").put(&noise(2, 700 * KIB), &second.url("b")).fails_with("quota");
    alice(&first).run("rm @a").succeeds();
    put(&alice(&second), "b", 2, 700 * KIB);
}

#[test]
fn a_user_is_added_and_removed_everywhere() {
    let [first, second] = pair(&["--marker-interval", "50ms"]);
    let carol = first.add_user("carol");
    carol.curl().arg(second.ftp_url("")).run().succeeds();
    first.add_user("alice");
    let mut session = Control::login(second.port, "alice");
    for name in ["alice", "carol"] {
        first.manage("admin", &["remove", name], "").succeeds();
    }
    session.reply().refuses("withdrawn this login");
    carol.curl().arg(second.ftp_url("")).run().fails_with("530");
}

#[test]
fn a_user_who_is_removed_and_added_between_two_looks_is_logged_out_everywhere() {
    let [first, second] = pair(&["--marker-interval", "3s"]);
    first.add_user("alice");
    let mut session = Control::login(second.port, "alice");
    first.manage("admin", &["remove", "alice"], "").succeeds();
    first.add_user("alice");
    session.reply().refuses("withdrawn this login");
}
