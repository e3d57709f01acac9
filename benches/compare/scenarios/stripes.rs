//! Striped transfers whose limit is the link of each data node.

use super::object_store::through;
use crate::{
    contender::{TIME_LIMIT, copy, random_file},
    harness::{
        data::{Scratch, file_url},
        pki::command_as,
        process::{Launch, command},
        server::{BLOBFERRY, Dsi, Server, Setup},
        services::Services,
        url_copy::UrlCopy,
    },
    network::{address, star},
    report::{row, table},
    usage::timed,
};

const LINK_BITS_PER_SECOND: u64 = 100_000_000;
const SIZE: u64 = 256 << 20;

pub(super) fn by_nodes() {
    let (hub, hosts) = (address(1), star([2, 3, 4, 5], LINK_BITS_PER_SECOND));
    let (services, files) = (Services::start(0), random_file(SIZE));
    let other = Setup::new(Dsi::Posix).listen(&format!("{hub}:0")).start();
    let url = |server: &Server, name: &str| server.url(name).replace("localhost", &hub);
    let client = UrlCopy::new("alice").with("-stripe -p 2");
    copy(&client, &file_url(&files.path("source")), &url(&other, "source"));

    let title =
        "Seconds for 256 MiB over data nodes with links of 100 Mbit/s, and the speed-up over one node";
    let columns =
        ["Nodes", "globus-url-copy, in", "globus-url-copy, out", "blobferry cp, up", "blobferry cp, down"];
    table(title, 1, &columns);
    let mut alone = None;
    for count in [1, 2, 4] {
        let site = |work: &dyn Fn(&str) -> [f64; 2]| {
            let (_relay, catalog) =
                through(&format!("{}&sslmode=disable", services.new_catalog()), &hub, |_| {});
            let packs = Scratch::new();
            let setup = |host| {
                services
                    .server(&catalog, &[packs.path("").to_str().unwrap()])
                    .listen(&format!("{}:0", address(host)))
            };
            let nodes: Vec<_> = (2..)
                .zip(&hosts[..count])
                .map(|(at, host)| (at, setup(at).wrapper(host.enter()).start()))
                .collect();
            let names: Vec<_> =
                nodes.iter().map(|(at, node)| format!("{}:{}", address(*at), node.port)).collect();
            let front = setup(1).flags(&["--data-node", &names.join(",")]).start();
            work(&url(&front, "file"))
        };
        let compare = |copy| command("cmp").args([files.path("source"), copy]).run().succeeds();
        let stock = site(&|file| {
            let times = [(&*url(&other, "source"), file), (file, &*url(&other, "back"))]
                .map(|(from, to)| timed(|| copy(&client, from, to)));
            compare(other.setup.store().join("home/alice/back"));
            times
        });
        let ours = site(&|file| {
            let times = [["source", file], [file, "back"]].map(|ends| {
                let mut cp = command_as("alice", BLOBFERRY);
                cp.args(["cp", "--stripe", "--no-resume"]).args(ends).current_dir(files.path(""));
                timed(|| drop(cp.launch().wait(TIME_LIMIT).succeeds()))
            });
            compare(files.path("back"));
            times
        });
        let times = [stock[0], stock[1], ours[0], ours[1]];
        let alone = alone.get_or_insert(times);
        let [a, b, c, d] = [0, 1, 2, 3].map(|at| format!("{:.1} ({:.2})", times[at], alone[at] / times[at]));
        row(&[&count, &a, &b, &c, &d]);
    }
}
