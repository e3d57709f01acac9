//! `blobferry share` and `quota`.

use blobferry_client::{Access, Client, Error, ErrorKind, Result, Url};
use blobferry_dsi::{StorePath, layout};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use crate::commands::arguments::{bytes, names_server};
use crate::commands::stream::{self, Print};
use crate::commands::{Action, Report, connect_without_data, report};

/// The name of the quota of `/public`, which no user can have.
const PUBLIC_ACCOUNT: &str = "/public";

/// A server names no more unfinished uploads than this.
const MAX_UNFINISHED_LISTED: u64 = 1000;

/// The path of `url` as the server names it in answers: without `~`, `.` and `..`.
async fn absolute(client: &mut Client, url: &Url) -> Result<StorePath> {
    let path = match url.path().strip_prefix('~') {
        Some(below) => client.home().await? + below,
        None => url.path().to_owned(),
    };
    StorePath::parse(&path).map_err(|error| Error::new(ErrorKind::Invalid, format!("{url}: {error}")))
}

#[derive(Args)]
pub(crate) struct Share {
    /// The file or folder. With no option, the shares on it, above it and below it are listed; for / and /~/,
    /// all that you gave or got
    url: Url,
    /// Let USER read it, with its history
    #[arg(long, value_name = "USER", group = "change")]
    read: Option<String>,
    /// Let USER read it and make versions
    #[arg(long, value_name = "USER", group = "change")]
    write: Option<String>,
    /// End the share of USER
    #[arg(long, value_name = "USER", group = "change")]
    revoke: Option<String>,
}

impl Print for Share {
    async fn print(self, as_json: bool) -> Result<()> {
        let (mut client, path) = (connect_without_data(&self.url).await?, self.url.path());
        let access = self.read.as_ref().map(|_| Access::Read).or(self.write.as_ref().map(|_| Access::Write));
        let Some(user) = self.read.or(self.write).or(self.revoke) else {
            let shares = shares_around(&mut client, &self.url).await?;
            return stream::records(
                shares,
                |it| format!("{:<5}  {}  {}", it.access, it.user, it.path),
                as_json,
            )
            .await;
        };
        match access {
            Some(access) => client.share(path, &user, access).await?,
            None => {
                let ended = client.unshare(path, &user).await;
                warn_of_shares_below(&mut client, &self.url, &user).await;
                ended?;
            }
        }
        let done = json!({ "url": self.url.to_string(), "user": user, "access": access });
        report::show(&Report::quiet(done), as_json).map(drop)
    }
}

/// A revocation ends one share, and leaves those of what lies in the folder.
async fn warn_of_shares_below(client: &mut Client, url: &Url, user: &str) {
    let (Ok(place), Ok(shares)) = (absolute(client, url).await, client.shares().await) else { return };
    let is_below = |path: StorePath| path.starts_with(&place) && path != place;
    let mut kept =
        shares.iter().filter(|share| share.user == user && StorePath::parse(&share.path).is_ok_and(is_below));
    if let Some(first) = kept.next() {
        let more = match kept.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        report::note(
            "warning",
            &format!("{user} keeps the share of {}{more}; see `blobferry share {url}`", first.path),
        );
    }
}

/// The shares that give access to the place of `url`, or to a part of it.
async fn shares_around(client: &mut Client, url: &Url) -> Result<Vec<blobferry_client::Share>> {
    let mut shares = client.shares().await?;
    if !names_server(url) {
        let place = absolute(client, url).await?;
        let is_related = |path: StorePath| path.starts_with(&place) || place.starts_with(&path);
        shares.retain(|share| StorePath::parse(&share.path).is_ok_and(is_related));
        if shares.is_empty() {
            // A mistyped path must not pass for one that is not shared.
            client.stat(url.path()).await?;
        }
    }
    Ok(shares)
}

#[derive(Args)]
pub(crate) struct Quota {
    /// A home or /public, or a path in one, for the quota that holds there; or the server
    url: Url,
    /// Whose quota [default: that of the URL, or your own]
    #[arg(long)]
    user: Option<String>,
    /// The new limit: a size such as 100GiB, `unlimited`, or `default`
    #[arg(long, value_name = "LIMIT", value_parser = limit)]
    set: Option<Limit>,
}

#[derive(Clone)]
struct Limit(Option<u64>);

fn limit(text: &str) -> Result<Limit, String> {
    Ok(Limit(match text {
        "default" => None,
        "unlimited" => Some(u64::MAX),
        size => Some(bytes(size)?),
    }))
}

impl Quota {
    /// Whose quota is meant; `None` for the caller's own.
    async fn account(&self, client: &mut Client) -> Result<Option<String>> {
        if names_server(&self.url) {
            return Ok(self.user.clone());
        }
        let path = absolute(client, &self.url).await?;
        let is_public = path.names().next() == Some(layout::PUBLIC);
        let why = match (layout::home_owner(&path).or(is_public.then_some(PUBLIC_ACCOUNT)), &self.user) {
            (None, _) => format!("{path} has no quota; name a home or /public"),
            (Some(owner), Some(user)) if owner != user => {
                format!("{path} counts for {owner}, not for {user}; leave out the path or --user")
            }
            (Some(owner), _)
                if self.set.is_some() && path.names().count() > if is_public { 1 } else { 2 } =>
            {
                format!("{path} has no quota of its own; a limit holds for all of {owner}'s files")
            }
            (Some(owner), _) => return Ok(Some(owner.to_owned())),
        };
        Err(Error::new(ErrorKind::Invalid, why))
    }
}

impl Action for Quota {
    async fn perform(self) -> Result<Report> {
        let mut client = connect_without_data(&self.url).await?;
        let account = self.account(&mut client).await?;
        if let Some(Limit(limit)) = self.set {
            let unnamed =
                || Error::new(ErrorKind::Invalid, "--set needs --user, or the URL of a home or /public");
            let account = account.as_deref().ok_or_else(unnamed)?;
            client.set_quota(account, limit).await?;
            // The server makes the home of any user that it knows when an administrator looks at it.
            let home = format!("/{}/{account}", layout::HOMES);
            if account != PUBLIC_ACCOUNT
                && client.stat(&home).await.is_err_and(|error| error.kind() == ErrorKind::NotFound)
            {
                report::note(
                    "warning",
                    &format!("there is no user {account} yet; the limit holds once there is"),
                );
            }
        }
        let quota = client.quota(account.as_deref()).await?;
        let limit = quota.limit_bytes.map_or_else(|| "none".into(), |limit| HumanBytes(limit).to_string());
        let mut lines = vec![
            format!("user        {}", quota.user),
            format!("limit       {limit}"),
            format!("used        {}", HumanBytes(quota.used_bytes)),
            format!(
                "deleted     {}; purged when room is needed, except what users with a share deleted",
                HumanBytes(quota.deleted_bytes)
            ),
        ];
        lines.extend(
            (quota.unfinished.iter())
                .map(|upload| format!("unfinished  {}  {}", HumanBytes(upload.bytes), upload.path)),
        );
        let listed = quota.unfinished.len() as u64;
        match quota.unfinished_count {
            Some(count) if count > listed => lines.push(format!("unfinished  {} more", count - listed)),
            None if listed == MAX_UNFINISHED_LISTED => lines.push("unfinished  perhaps more".to_owned()),
            _ => {}
        }
        Ok(Report { lines, json: json!(quota) })
    }
}
