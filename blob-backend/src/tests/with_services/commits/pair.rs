//! Two servers on one catalog, and a trigger that pauses a commit after its validation.

use std::{process::Command, time::Duration};

use blobferry_dsi::Backend;

use crate::{
    catalog::Catalog,
    tests::{
        fixture::{Repo, Session},
        services::{new_catalog, sql},
    },
};

const PAUSE: &str = "
    CREATE TABLE paused (server text);
    CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        WHILE EXISTS (SELECT FROM paused WHERE server = current_setting('application_name')) LOOP
            PERFORM pg_sleep(0.01);
        END LOOP;
        RETURN NEW;
    END $$;
    CREATE TRIGGER pause AFTER INSERT ON blobferry_outbox FOR EACH ROW EXECUTE FUNCTION pause();
    CREATE TRIGGER pause AFTER UPDATE ON blobferry_servers FOR EACH ROW EXECUTE FUNCTION pause()";

/// The servers run no background tasks, so all commits are the test's own.
pub(super) struct Pair {
    pub(super) servers: [Repo; 2],
    pub(super) users: [Session; 2],
    pub(super) url: String,
}

impl Pair {
    pub(super) async fn new() -> Self {
        let url = new_catalog();
        Self::through(url.clone(), url).await
    }

    /// The first server reaches the catalog `url` as `first_url`.
    pub(super) async fn through(url: String, first_url: String) -> Self {
        let first = Repo::with(|config| {
            config.catalog = Some(format!("{first_url}&application_name={}", name(&url, 0)));
            config.providers = vec![config.dir.join("packs").to_str().unwrap().to_owned()];
            config.server_timeout = Duration::from_secs(600);
        })
        .await;
        let second =
            first.second(|config| config.catalog = Some(format!("{url}&application_name={}", name(&url, 1))));
        let second = second.await.unwrap();
        let servers = [first, second];
        for server in &servers {
            let background = server.backend.store.background.clone();
            background.stop();
            tokio::task::spawn_blocking(move || drop(background.wait_for_steps())).await.unwrap();
        }
        sql(&url, PAUSE);
        Self { users: [servers[0].login("alice").await, servers[1].login("alice").await], servers, url }
    }

    pub(super) fn catalog(&self, server: usize) -> Catalog {
        self.servers[server].backend.store.catalog.clone()
    }

    pub(super) fn pause(&self, server: usize) {
        sql(&self.url, &format!("INSERT INTO paused VALUES ('{}')", name(&self.url, server)));
    }

    pub(super) fn resume(&self) {
        sql(&self.url, "DELETE FROM paused");
    }

    /// Waits until `count` connections of `server` are paused or wait for a lock.
    pub(super) async fn until_held(&self, server: usize, count: usize) {
        for _ in 0..3000 {
            if held_connections(&self.url, server) >= count {
                return;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        panic!("server {server} was not held up");
    }

    /// Runs `second` on the second server while the commit of `first` on the first is validated and not ended.
    /// Neither can end before both have gone as far as they can.
    pub(super) async fn race<A, B>(
        &self,
        first: impl Future<Output = A>,
        second: impl Future<Output = B>,
    ) -> (A, B) {
        (0..2).for_each(|server| self.pause(server));
        let second = async {
            self.until_held(0, 1).await;
            let resume = async {
                self.until_held(1, 1).await;
                self.resume();
            };
            tokio::join!(second, resume).0
        };
        tokio::join!(first, second)
    }

    /// Runs all of `second` while the commit of `first` on the first server is validated and not ended.
    pub(super) async fn overtake<A, B>(
        &self,
        first: impl Future<Output = A>,
        second: impl Future<Output = B>,
    ) -> (A, B) {
        self.pause(0);
        let second = async {
            self.until_held(0, 1).await;
            let outcome = second.await;
            self.resume();
            outcome
        };
        tokio::join!(first, second)
    }

    pub(super) async fn assert_clean(&self) {
        self.servers[1].backend.shutdown().await;
        assert_eq!(self.servers[0].scrub().await.faults, [""; 0]);
    }
}

pub(super) fn held_connections(url: &str, server: usize) -> usize {
    let query = format!(
        "SELECT count(*) FROM pg_stat_activity WHERE application_name = '{}' \
         AND (wait_event = 'PgSleep' OR wait_event_type = 'Lock')",
        name(url, server)
    );
    let output = Command::new("psql").args(["-XAt", "-c", &query, url]).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
}

/// The URL ends in the name of its schema, which no other test has.
fn name(url: &str, server: usize) -> String {
    format!("{}-{server}", url.rsplit("%3D").next().unwrap())
}
