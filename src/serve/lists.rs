//! The settings that are lists. Commas separate items in a file's array as they do in a flag.

use std::{net::IpAddr, path::Path};

use anyhow::{Result, anyhow, ensure};
use blobferry_certs::{Dn, GridMap};

use super::typed_path;

pub(super) fn split(list: &[String]) -> Vec<String> {
    let items = list.iter().flat_map(|items| items.split(',')).map(str::trim);
    items.filter(|item| !item.is_empty()).map(str::to_owned).collect()
}

pub(super) fn admins(list: &[String]) -> Result<Vec<String>> {
    let check =
        |name: String| GridMap::check_account(&name).map(|()| name).map_err(|why| anyhow!("--admin: {why}"));
    split(list).into_iter().map(check).collect()
}

pub(super) fn host_names(list: &[String]) -> Result<Vec<String>> {
    let names = split(list);
    for name in &names {
        ensure!(
            is_host(name.strip_prefix("*.").unwrap_or(name)),
            "--host-name: {name:?} is not a host name or an address; leave out any scheme and port"
        );
    }
    Ok(names)
}

/// A name or an IP address.
pub(super) fn is_host(text: &str) -> bool {
    let is_in_name = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    text.parse::<IpAddr>().is_ok() || (!text.is_empty() && text.chars().all(is_in_name))
}

/// A subject may hold commas, so these are never split.
pub(super) fn front_ends(list: &[String]) -> Result<Vec<Dn>> {
    let parse = |subject: &str| {
        ensure!(
            !subject.split([',', ';']).skip(1).any(|rest| rest.trim_start().starts_with('/')),
            "--front-end: {subject:?} looks like several subjects; give each as a flag or an item of its own"
        );
        subject.parse().map_err(|error| anyhow!("cannot use --front-end: {error}"))
    };
    list.iter().map(|subject| subject.trim()).filter(|subject| !subject.is_empty()).map(parse).collect()
}

/// Folders start at `base`. A comma is part of a folder that exists, and of an S3 prefix unless a
/// location follows it.
pub(super) fn providers(list: &[String], base: &Path, warnings: &mut Vec<String>) -> Result<Vec<String>> {
    let is_location = |text: &str| text.contains("://") || text.trim_start().starts_with(['/', '~', '.']);
    let is_one = |item: &str| match item.starts_with("s3://") {
        true => !item.ends_with(',') && !item.split(',').skip(1).any(is_location),
        false => !item.is_empty() && base.join(item).exists(),
    };
    let items = list.iter().map(|item| vec![item.trim().to_owned()]);
    let locate = |item: String| {
        if item.starts_with("s3://") {
            return Ok(item);
        }
        let folder = typed_path::resolve(Path::new(&item), base, warnings)
            .map_err(|why| anyhow!("--provider is a folder or s3://BUCKET/PREFIX, and {why}"))?;
        folder.into_os_string().into_string().map_err(|folder| anyhow!("--provider: {folder:?} is not UTF-8"))
    };
    items.flat_map(|item| if is_one(&item[0]) { item } else { split(&item) }).map(locate).collect()
}
