//! SITE USER: accounts, passwords and the certificates of the first-run CA.

use blobferry_access::{Login, UserInfo};
use blobferry_dsi::ErrorKind;
use blobferry_ftp_proto::{Password, Reply, UserCommand};

use crate::failure::Outcome;

pub(crate) async fn run_user_command(login: &Login, command: UserCommand) -> Outcome {
    let users = login.manage_users()?;
    let (outcome, done) = match command {
        UserCommand::Add(name, password) => (users.add(&name, text(&password)).await, "User added."),
        UserCommand::Passwd(name, password) => {
            (users.set_password(&name, text(&password)).await, "Password changed.")
        }
        UserCommand::Remove(name) => (users.remove(&name).await, "User removed."),
        UserCommand::Revoke(name) => (users.revoke(&name).await, "Certificates revoked."),
        UserCommand::Issue(name, request) => {
            return Ok(Reply::with_items(200, "Certificate:", users.issue(&name, request).await?.lines()));
        }
        UserCommand::List => {
            return Ok(Reply::with_items(200, "Users:", users.list().await?.iter().map(line)));
        }
        _ => return Err(ErrorKind::Unsupported.into()),
    };
    outcome?;
    Ok(Reply::new(200, done))
}

fn text(password: &Option<Password>) -> Option<&str> {
    password.as_ref().map(|Password(text)| text.as_str())
}

fn line(UserInfo { name, is_admin, has_password, certificates, .. }: &UserInfo) -> String {
    format!("admin={is_admin};password={has_password};certificates={certificates}; {name}")
}
