//! Chooses the requests of a round, so that they collide.

use fastrand::Rng;

use super::{
    content::{Content, new_chunk},
    tree::{Node, Request, Tree, is_below},
};

const FOLDER_NAMES: [&str; 4] = ["a", "b", "c", "d"];
const FILE_NAMES: [&str; 2] = ["f", "g"];
/// A tree with more files and folders is thinned out, so that requests keep meeting.
const MAX_NODES: usize = 10;

pub(super) struct Generator<'a> {
    rng: &'a mut Rng,
    tree: &'a Tree,
    round: u64,
}

impl<'a> Generator<'a> {
    pub(super) fn new(rng: &'a mut Rng, tree: &'a Tree, round: u64) -> Self {
        Self { rng, tree, round }
    }

    /// The requests of each client. The first ones are two races, each among half of the clients.
    pub(super) fn plans(mut self, clients: usize) -> Vec<Vec<Request>> {
        let first = [self.race(clients / 2), self.race(clients / 2)].concat();
        first.into_iter().map(|first| vec![first, self.any()]).collect()
    }

    /// Requests that would all succeed alone, and conflict with one another.
    fn race(&mut self, count: usize) -> Vec<Request> {
        let mut requests = match self.rng.u8(..8) {
            0 => {
                let file = self.file();
                (0..count).map(|_| Request::Append(file.clone(), vec![self.unique_piece()])).collect()
            }
            1 => {
                let file = self.file();
                let expect_version = Some(self.tree.versions(&file).len() as u64);
                let replace =
                    |_| Request::Replace { file: file.clone(), content: self.content(), expect_version };
                (0..count).map(replace).collect()
            }
            2 => {
                let new_chunks = [new_chunk(self.round), self.unique_piece() - 1];
                let upload = |_| {
                    let content = [&new_chunks[..], &[self.unique_piece()]].concat();
                    replace(self.file(), content)
                };
                (0..count).map(upload).collect()
            }
            3 => self.purge_beside_reuse(),
            4 | 5 => self.renames_into_each_other(),
            _ => self.remove_folder_beside_create(),
        };
        requests.resize_with(count, || self.any());
        self.rng.shuffle(&mut requests);
        requests
    }

    fn purge_beside_reuse(&mut self) -> Vec<Request> {
        let file = self.file();
        let content = self.tree.versions(&file).last().cloned().unwrap_or_else(|| self.content());
        vec![
            Request::Purge(file.clone()),
            Request::Clone(file, self.new_file()),
            replace(self.new_file(), content),
        ]
    }

    /// Each of two folders moves into the other, or into a folder below it.
    fn renames_into_each_other(&mut self) -> Vec<Request> {
        let folders = self.paths(|node| *node == Node::Folder);
        let pairs = folders.iter().flat_map(|a| folders.iter().map(move |b| (a, b)));
        let apart = Vec::from_iter(pairs.filter(|(a, b)| a < b && !is_below(b, a)));
        let Some((a, b)) = self.rng.choice(apart) else { return self.make_folders() };
        let rename = |(from, into): (&String, &String)| {
            let targets = Vec::from_iter(folders.iter().filter(|path| *path == into || is_below(path, into)));
            let target = self.rng.choice(targets).unwrap();
            Request::Rename(from.clone(), self.name_in(target, &FOLDER_NAMES))
        };
        [(a, b), (b, a)].map(rename).into()
    }

    fn remove_folder_beside_create(&mut self) -> Vec<Request> {
        let mut empty = self.paths(|node| *node == Node::Folder);
        empty.retain(|folder| self.tree.is_empty(folder));
        let Some(folder) = self.rng.choice(empty) else { return self.make_folders() };
        let file = self.name_in(&folder, &FILE_NAMES);
        let create = match self.rng.u8(..4) {
            0 => Request::MakeFolder(self.name_in(&folder, &FOLDER_NAMES)),
            1 => Request::Rename(self.file(), file),
            2 => Request::Clone(self.file(), file),
            _ => replace(file, self.content()),
        };
        vec![Request::RemoveFolder(folder), create]
    }

    /// The first is made twice.
    fn make_folders(&mut self) -> Vec<Request> {
        let [first, second] = [0; 2].map(|_| Request::MakeFolder(self.name_in("", &FOLDER_NAMES)));
        vec![first.clone(), first, second]
    }

    fn any(&mut self) -> Request {
        let choices = if self.tree.nodes.len() > MAX_NODES { 24 } else { 12 };
        match self.rng.u8(..choices) {
            0 | 1 => Request::MakeFolder(self.new_folder()),
            2 => Request::Rename(self.folder(), self.new_folder()),
            3 => Request::Rename(self.file(), self.new_file()),
            4 => replace(self.new_file(), self.content()),
            5 => Request::Append(self.file(), self.content()),
            6 => Request::Clone(self.file(), self.new_file()),
            7..10 => Request::Read(self.file()),
            choice if choice % 2 == 0 => Request::Purge(self.file()),
            _ => Request::RemoveFolder(self.folder()),
        }
    }

    /// Each chunk is chosen for a few rounds, so chunks are shared, freed and stored again.
    fn content(&mut self) -> Content {
        let length = self.rng.usize(1..4);
        (0..length).map(|_| new_chunk(self.round.saturating_sub(self.rng.u64(..4)))).collect()
    }

    /// An odd number, of a short piece.
    fn unique_piece(&mut self) -> u64 {
        self.rng.u64(10_000..1_000_000_000) | 1
    }

    /// One that exists, if there is any.
    fn file(&mut self) -> String {
        self.rng.choice(self.paths(|node| *node != Node::Folder)).unwrap_or_else(|| self.new_file())
    }

    fn folder(&mut self) -> String {
        self.rng.choice(self.paths(|node| *node == Node::Folder)).unwrap_or_else(|| self.new_folder())
    }

    /// A path in a folder that exists. It may be taken.
    fn new_file(&mut self) -> String {
        self.new_path(&FILE_NAMES)
    }

    fn new_folder(&mut self) -> String {
        self.new_path(&FOLDER_NAMES)
    }

    fn new_path(&mut self, names: &[&str]) -> String {
        let folders = [self.paths(|node| *node == Node::Folder), vec![String::new()]].concat();
        let folder = self.rng.choice(folders).unwrap();
        self.name_in(&folder, names)
    }

    fn name_in(&mut self, folder: &str, names: &[&str]) -> String {
        format!("{folder}/{}", self.rng.choice(names).unwrap()).trim_start_matches('/').to_owned()
    }

    fn paths(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<String> {
        self.tree.nodes.iter().filter(|(_, node)| is_wanted(node)).map(|(path, _)| path.clone()).collect()
    }
}

fn replace(file: String, content: Content) -> Request {
    Request::Replace { file, content, expect_version: None }
}
