//! Several servers over one catalog in PostgreSQL.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use blobferry_dsi::{Backend, ErrorKind, UploadOptions, WriteMode};
use futures::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::tests::{
    fixture::{MIB, Repo, noise, send},
    services::{new_catalog, new_prefix, sql},
};
use crate::{Config, catalog::Space, engine::reclaim::CollectMode};

fn share(config: &mut Config) {
    config.catalog = Some(new_catalog());
    config.providers = vec![config.dir.join("packs").to_str().unwrap().to_owned()];
}

async fn pair() -> [Repo; 2] {
    let first = Repo::with(share).await;
    [first.second(|_| {}).await.unwrap(), first]
}

#[tokio::test]
async fn servers_that_start_at_once_share_one_repository_and_one_version_order() {
    let base = Repo::new().await;
    let (catalog, bucket) = (new_catalog(), new_prefix());
    let start = |index: u8| {
        let (catalog, bucket) = (catalog.clone(), bucket.clone());
        base.second(move |config| {
            config.dir.push(format!("server-{index}"));
            (config.catalog, config.providers) = (Some(catalog), vec![bucket]);
        })
    };
    let servers: Vec<_> = join_all((0..3).map(start)).await.into_iter().map(Result::unwrap).collect();
    let users = join_all(servers.iter().map(|server| server.login("alice"))).await;
    let append = async |index: usize| {
        (
            users[index % 3]
                .write("log", WriteMode::Append, &noise(index as u64, 100))
                .await
                .unwrap()
                .version,
            index,
        )
    };
    let mut order = join_all((0..45).map(append)).await;
    order.sort_unstable();
    assert!(order.iter().map(|(number, _)| *number).eq((1..=45).map(Some)));
    users[0]
        .assert_holds(
            "log",
            &order.iter().map(|(_, index)| noise(*index as u64, 100)).collect::<Vec<_>>().concat(),
        )
        .await;
    assert!(servers[1].scrub().await.is_clean());
}

#[tokio::test]
async fn one_servers_collector_spares_what_another_has_open() {
    let [here, there] = pair().await;
    let (user, remote) = (here.login("alice").await, there.login("alice").await);
    user.put("f", &noise(1, MIB)).await;
    let (reader, upload) =
        (remote.0.open(&user.path("f")).await.unwrap(), remote.begin("g", WriteMode::Replace).await.unwrap());
    send(&*upload, 0, &noise(2, 21 * MIB)).await.unwrap();
    let watch = tokio::spawn({
        let user = user.clone();
        user.put("g", &noise(3, 1)).await;
        async move { user.versioned().watch(&user.path("g"), 1, 9).await }
    });
    user.versioned().purge(&user.path("f")).await.unwrap();
    here.collect().await;
    assert!(reader.read(0..u64::MAX).await.unwrap().concat() == noise(1, MIB));
    upload.commit().await.unwrap();
    assert_eq!(watch.await.unwrap().unwrap()[0].size, 21 << 20);
    user.assert_holds("g", &noise(2, 21 * MIB)).await;

    drop((reader, upload));
    user.versioned().purge(&user.path("g")).await.unwrap();
    here.collect().await;
    assert_eq!((here.rows(Space::Chunks).await, here.pack_bytes()), (0, 0));
}

#[tokio::test]
async fn stripes_on_two_servers_are_resumed_on_the_other_and_become_one_version() {
    let servers = pair().await;
    let (users, data) =
        (join_all(servers.iter().map(|server| server.login("alice"))).await, noise(1, 10 * MIB));
    let (path, stripes) = (users[0].path("f"), |server: usize| users[server].0.stripes().unwrap());
    let mut options = UploadOptions::default();
    for (front, blocks) in [(0, 0..5), (1, 5..10)] {
        let upload = stripes(front).upload_striped(&path, options.clone()).await.unwrap();
        for server in 0..2 {
            let stripe = stripes(server).join(&path, &upload.ticket()).await.unwrap();
            for start in blocks.clone().filter(|block| block % 2 == server).map(|block| block * MIB) {
                stripe.write(start as u64, data.slice(start..start + MIB)).await.unwrap();
            }
            options.resume = Some(stripe.finish().await.unwrap());
        }
        let twice = stripes(0).join(&path, &upload.ticket()).await.unwrap();
        twice.write(7, data.slice(..1)).await.unwrap();
        assert_eq!(twice.finish().await.unwrap_err().kind(), ErrorKind::Invalid);
        assert_eq!(
            upload.commit(10 << 20).await.ok().and_then(|file| file.version),
            Some(1).filter(|_| front == 1)
        );
    }
    users[0].assert_holds("f", &data).await;
}

/// Relays to `url`, and cuts the connection at the next `cuts` commits: after passing one on if
/// that count is even, and instead of doing so if it is odd.
async fn cutting_relay(url: &str, cuts: Arc<AtomicUsize>) -> String {
    let address = url.split(['@', '/']).nth(3).unwrap().to_owned();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let relayed = url.replace(&address, &listener.local_addr().unwrap().to_string());
    let relay = async move |client: TcpStream, address: String, cuts: Arc<AtomicUsize>| {
        let server = TcpStream::connect(address).await?;
        [&client, &server].iter().try_for_each(|socket| socket.set_nodelay(true))?;
        let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
            (client.into_split(), server.into_split());
        let answers = tokio::spawn(async move { tokio::io::copy(&mut from_server, &mut to_client).await });
        let (mut buffer, mut publishes) = (vec![0; MIB], false);
        while let length @ 1.. = from_client.read(&mut buffer).await? {
            let holds = |text: &[u8]| buffer[..length].windows(text.len()).any(|window| window == text);
            publishes |= holds(b"INSERT INTO blobferry_versions");
            let is_commit = holds(b"; COMMIT") && std::mem::take(&mut publishes);
            let cut = is_commit
                .then(|| {
                    cuts.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).ok()
                })
                .flatten();
            cut.inspect(|_| answers.abort());
            if cut.is_none_or(|left| left % 2 == 0) {
                to_server.write_all(&buffer[..length]).await?;
            }
            if cut.is_some() {
                break;
            }
        }
        std::io::Result::Ok(())
    };
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, address.clone(), cuts.clone()));
        }
    });
    relayed
}

#[tokio::test]
async fn a_connection_lost_during_commit_makes_exactly_one_version() {
    let cuts = Arc::new(AtomicUsize::new(0));
    let url = cutting_relay(&new_catalog(), cuts.clone()).await;
    let repo =
        Repo::with(|config| (config.catalog, config.providers) = (Some(url), vec![new_prefix()])).await;
    let user = repo.login("alice").await;
    cuts.store(6, Ordering::SeqCst);
    for number in 1..=4 {
        assert_eq!(user.write("f", WriteMode::Append, &noise(1, 10)).await.unwrap().version, Some(number));
    }
    assert_eq!(cuts.load(Ordering::SeqCst), 0);
    user.assert_holds("f", &noise(1, 10).repeat(4)).await;
}

#[tokio::test]
async fn opening_refuses_a_wrong_catalog_certificate_or_schema_version() {
    let repo = Repo::with(share).await;
    repo.login("alice").await.put("f", &noise(1, 100)).await;
    let (other, url) = (Repo::with(share).await, repo.config.catalog.clone().unwrap());
    let refusal = async |catalog: String| {
        repo.second(|config| config.catalog = Some(catalog)).await.err().unwrap().to_string()
    };
    assert!(refusal(new_catalog()).await.contains("catalog is empty"));
    assert!(refusal(other.config.catalog.clone().unwrap()).await.contains("another repository"));
    assert!(refusal(format!("{url}&sslmode=require")).await.contains("certificate"));
    let verified = format!("{url}&sslrootcert={}", std::env::var("TEST_POSTGRES_CA").unwrap());
    repo.second(|config| config.catalog = Some(verified)).await.unwrap().backend.shutdown().await;
    sql(&url, "UPDATE blobferry SET schema_version = 3");
    assert!(refusal(url).await.contains("schema version 3"));
}

#[tokio::test]
async fn a_requested_collection_waits_for_the_turn_of_another_server() {
    let [here, there] = pair().await;
    let user = here.login("alice").await;
    user.put("f", &noise(1, 5000)).await;
    user.versioned().purge(&user.path("f")).await.unwrap();
    let (has_turn, wait_for_turn) = tokio::sync::oneshot::channel();
    let collector = there.backend.store.collector.clone();
    let other = tokio::task::spawn_blocking(move || {
        collector.collect(CollectMode::Thorough, |_| {
            has_turn.send(()).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(500));
            Ok(())
        })
    });
    wait_for_turn.await.unwrap();
    here.collect().await;
    assert_eq!(here.packs().len(), 0);
    other.await.unwrap().unwrap();
}
