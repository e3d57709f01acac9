//! `blobferry user`.

mod issue;
mod password;
mod target;

use std::process::ExitCode;

use blobferry_client::Result;
use clap::{Args, Subcommand};
use serde_json::json;

use self::target::{Server, Target};
use super::report::Report;
use super::{Action, Invocation, connect_without_data};

pub(super) const EXAMPLES: &str = "Examples:
  blobferry user add jane --password
  blobferry user issue jane --out jane-credentials
  blobferry user list --url gsiftp://images.example.org";

#[derive(Subcommand)]
pub(crate) enum UserCommand {
    /// Add a user
    Add(Invocation<Add>),
    /// Lock a user out; their files stay
    Remove(Invocation<Remove>),
    /// List the users that were added
    List(Invocation<List>),
    /// Set a user's password for FTPS, from the terminal or standard input
    Passwd(Invocation<Passwd>),
    /// Make a key, have the first-run CA certify it, and write both to a new folder
    Issue(Invocation<issue::Issue>),
    /// Revoke all of a user's certificates of the first-run CA
    Revoke(Invocation<Revoke>),
}

impl UserCommand {
    pub(super) async fn run(self) -> ExitCode {
        match self {
            Self::Add(command) => command.run().await,
            Self::Remove(command) => command.run().await,
            Self::List(command) => command.run().await,
            Self::Passwd(command) => command.run().await,
            Self::Issue(command) => command.run().await,
            Self::Revoke(command) => command.run().await,
        }
    }
}

#[derive(Args)]
pub(crate) struct Add {
    #[command(flatten)]
    user: Target,
    /// Give the user a password for FTPS, from the terminal or standard input
    #[arg(long)]
    password: bool,
}

impl Action for Add {
    async fn perform(self) -> Result<Report> {
        let password = if self.password { Some(password::read().await?) } else { None };
        self.user.connect().await?.add_user(&self.user.name, password.as_deref()).await?;
        Ok(self.user.done())
    }
}

#[derive(Args)]
pub(crate) struct Remove {
    #[command(flatten)]
    user: Target,
}

impl Action for Remove {
    async fn perform(self) -> Result<Report> {
        self.user.connect().await?.remove_user(&self.user.name).await?;
        Ok(self.user.done())
    }
}

#[derive(Args)]
pub(crate) struct List {
    #[command(flatten)]
    server: Server,
}

impl Action for List {
    async fn perform(self) -> Result<Report> {
        let users = connect_without_data(&self.server.url).await?.users().await?;
        let width = users.iter().map(|user| user.name.len()).fold("NAME".len(), usize::max);
        let mut lines = vec![format!("{:width$}  ADMIN  PASSWORD  CERTIFICATES", "NAME")];
        let mut json = Vec::new();
        for user in users {
            let [admin, password] =
                [user.is_admin, user.has_password].map(|has| if has { "yes" } else { "no" });
            lines.push(format!("{:width$}  {admin:5}  {password:8}  {}", user.name, user.certificates));
            json.push(json!({
                "name": user.name,
                "admin": user.is_admin,
                "password": user.has_password,
                "certificates": user.certificates,
            }));
        }
        Ok(Report { lines, json: json.into() })
    }
}

#[derive(Args)]
pub(crate) struct Passwd {
    #[command(flatten)]
    user: Target,
    /// Remove the password instead
    #[arg(long)]
    delete: bool,
}

impl Action for Passwd {
    async fn perform(self) -> Result<Report> {
        let password = if self.delete { None } else { Some(password::read().await?) };
        self.user.connect().await?.set_password(&self.user.name, password.as_deref()).await?;
        Ok(self.user.done())
    }
}

#[derive(Args)]
pub(crate) struct Revoke {
    #[command(flatten)]
    user: Target,
}

impl Action for Revoke {
    async fn perform(self) -> Result<Report> {
        self.user.connect().await?.revoke_certificates(&self.user.name).await?;
        Ok(self.user.done())
    }
}
