//! Sends the model's requests to a server, and reads a store back in the model's terms.

use blobferry_dsi::{Metadata, Result, Terms, UploadOptions, WriteMode};
use futures::{TryStreamExt, future::join_all};

use super::{
    content::{Content, decode, encode},
    tree::{Node, Reply, Request, Tree},
};
use crate::tests::fixture::Session;

pub(super) async fn send(user: &Session, request: &Request) -> Result<Reply> {
    let (storage, path) = (&user.0, |name| user.path(name));
    let published = |file: Metadata| Reply::Published { version: file.version.unwrap() };
    match request {
        Request::MakeFolder(folder) => storage.create_dir(&path(folder)).await.map(|()| Reply::Done),
        Request::RemoveFolder(folder) => storage.remove_dir(&path(folder)).await.map(|()| Reply::Done),
        Request::Rename(from, to) => storage.rename(&path(from), &path(to)).await.map(|()| Reply::Done),
        Request::Replace { file, content, expect_version } => {
            let mut options = UploadOptions::default();
            options.terms.expect_version = *expect_version;
            upload(user, file, content, options).await.map(published)
        }
        Request::Append(file, content) => {
            let mut options = UploadOptions::default();
            options.mode = WriteMode::Append;
            upload(user, file, content, options).await.map(published)
        }
        Request::Clone(from, to) => {
            user.versioned().clone_file(&path(from), &path(to), Terms::default()).await.map(published)
        }
        Request::Purge(file) => user.versioned().purge(&path(file)).await.map(|_| Reply::Done),
        Request::Read(file) => {
            read(user, file).await.map(|(version, content)| Reply::Read { version, content })
        }
    }
}

/// The content chooses among the three ways to upload: in one call, in steps, and with a checkpoint.
pub(super) async fn upload(
    user: &Session,
    file: &str,
    content: &[u64],
    options: UploadOptions,
) -> Result<Metadata> {
    let (path, way) = (user.path(file), content.iter().sum::<u64>() % 3);
    if way == 0 {
        return user.0.put(&path, encode(content), options).await;
    }
    let upload = user.0.upload(&path, options).await?;
    upload.write(0, encode(content)).await?;
    if way == 1 {
        upload.checkpoint().await?;
    }
    upload.commit().await
}

/// The number of the version that was opened, and its content.
pub(super) async fn read(user: &Session, file: &str) -> Result<(u64, Content)> {
    let reader = user.0.open(&user.path(file)).await?;
    Ok((reader.metadata().version.unwrap(), decode(&reader.read(0..u64::MAX).await?.concat())))
}

/// All that can be reached from the user's home, with every version.
pub(super) async fn observe(user: &Session) -> Tree {
    let (mut tree, mut folders, mut files) = (Tree::default(), vec![String::new()], 0);
    while let Some(folder) = folders.pop() {
        let listing = user.0.list(&user.path(&folder)).await.unwrap();
        for entry in listing.try_collect::<Vec<_>>().await.unwrap() {
            let path = format!("{folder}{}", entry.name);
            if entry.metadata.is_dir() {
                folders.push(format!("{path}/"));
                tree.nodes.insert(path, Node::Folder);
            } else {
                files += 1;
                tree.nodes.insert(path, Node::File(versions(user, &folder, &entry.name).await));
            }
        }
    }
    tree.replaced_files = user.upkeep().usage(&user.0.home()).await.unwrap().files - files;
    tree
}

async fn versions(user: &Session, folder: &str, name: &str) -> Vec<Content> {
    let path = user.path(&format!("{folder}{name}"));
    let versions = user.versioned().versions(&path, 0, usize::MAX).await.unwrap();
    let numbers = Vec::from_iter(versions.iter().map(|version| version.number));
    assert!(numbers.iter().copied().eq(1..=numbers.len() as u64), "{path} has the versions {numbers:?}");
    let content = async |number| read(user, &format!("{folder}.versions/{name}/{number}")).await.unwrap().1;
    join_all(numbers.into_iter().map(content)).await
}
