//! `client.env`: the shell variables that make every client work as one user.

use std::path::Path;

/// The Python that has gfal's bindings. The gfal tools fail if they find another one first.
const SYSTEM_PYTHON: &str = "/usr/bin/python3";

pub(crate) const FILE_NAME: &str = "client.env";

/// Sets `blobferry_folder` to the folder of the file that is being sourced, or to `.`. POSIX has no
/// word for that file: bash and zsh have their own, and the others hold it open.
const FIND_FOLDER: &str = r#"blobferry_folder=${BASH_SOURCE:-${ZSH_VERSION:+$0}}
if [ -z "$blobferry_folder" ] && [ -r /proc/self/stat ]; then
  read -r blobferry_shell blobferry_file </proc/self/stat
  for blobferry_file in "/proc/$blobferry_shell"/fd/*; do
    case $(readlink "$blobferry_file" || :) in */client.env) blobferry_folder=$blobferry_file ;; esac
  done
fi
blobferry_folder=$(dirname -- "$(readlink -f -- "$blobferry_folder" 2>/dev/null || :)")
"#;

/// The paths start at `folder`, which is absolute, and in which the script will lie.
pub(crate) struct ClientEnv<'a> {
    pub(crate) url: &'a str,
    pub(crate) folder: &'a Path,
    pub(crate) ca_dir: &'a Path,
    pub(crate) cert: &'a Path,
    pub(crate) key: &'a Path,
    /// The certificate and the key in one file.
    pub(crate) proxy: &'a Path,
}

impl ClientEnv<'_> {
    /// The script follows its folder when that moves. A copy of the script alone names the first place.
    pub(crate) fn script(&self) -> String {
        let files = [
            ("X509_CERT_DIR", self.ca_dir),
            ("X509_USER_CERT", self.cert),
            ("X509_USER_KEY", self.key),
            ("X509_USER_PROXY", self.proxy),
        ];
        let mut script = format!("export BLOBFERRY_URL={}\n", quoted(Path::new(self.url)));
        script
            .extend(files.map(|(name, path)| format!("export {name}={}\n", quoted(&self.folder.join(path)))));
        if Path::new(SYSTEM_PYTHON).exists() {
            script += &format!("export GFAL_PYTHONBIN=\"${{GFAL_PYTHONBIN:-{SYSTEM_PYTHON}}}\"\n");
        }
        let beside = |path| format!("\"$blobferry_folder\"/{}", quoted(path));
        let moved = files.map(|(name, path)| format!("  {name}={}\n", beside(path))).concat();
        format!(
            "{script}\n\
             # If the folder of this file has moved, use the files that are beside it now.\n\
             {FIND_FOLDER}\
             if [ \"$blobferry_folder\" != . ] && [ -f {} ]; then\n{moved}fi\n\
             unset blobferry_folder blobferry_shell blobferry_file\n\
             [ -f \"$X509_USER_PROXY\" ] ||\n  \
             echo \"cannot read $X509_USER_PROXY: keep {FILE_NAME} in its folder, and source it with bash\" >&2\n",
            beside(self.proxy)
        )
    }
}

/// `path` as one word for a POSIX shell.
pub(crate) fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        return text.into_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn the_shell_reads_a_quoted_path_back() {
        let path = "/srv/jane's $HOME `id` \"é\"";
        let script = format!("printf %s {}", quoted(Path::new(path)));
        assert_eq!(Command::new("sh").args(["-c", &script]).output().unwrap().stdout, path.as_bytes());
    }
}
