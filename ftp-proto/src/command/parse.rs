use base64::prelude::*;
use nom::{
    Parser,
    branch::alt,
    bytes::complete::{tag, take, take_till, take_till1},
    character::complete::{char, hex_digit1, oct_digit1, one_of, space0, space1, u32, u64},
    combinator::{all_consuming, eof, map_opt, map_res, opt, rest, value, verify},
    sequence::{delimited, preceded, separated_pair, terminated},
};

use super::{
    Command, DataAuth, Mode, Protection, TransferType,
    combinators::{Parsed, any_text, text, word},
    options, transfer,
};
use crate::{
    CommandError,
    address::{parse_extended, parse_host_port},
    extension::Call,
    time,
};

type Arguments = fn(&str) -> Parsed<'_>;

/// Each command's usage, whose leading upper-case words are its verb, and the parser of its arguments.
const GRAMMAR: &[(&str, Arguments)] = &[
    ("ABOR", |i| Ok((i, Command::Abor))),
    ("ADAT <base64>", |i| token.map(Command::Adat).parse(i)),
    ("ALLO <bytes>", |i| terminated(u64, opt((word(" R "), u64))).map(Command::Allo).parse(i)),
    ("APPE <path>", |i| text.map(Command::Appe).parse(i)),
    ("AUTH <mechanism>", |i| text.map(|name| Command::Auth(name.trim().to_owned())).parse(i)),
    ("CDUP", |i| Ok((i, Command::Cdup))),
    ("CKSM <algorithm> <offset> <length or -1> <path>", checksum),
    ("CONF <base64>", |i| token.map(Command::Enc).parse(i)),
    ("CWD <path>", |i| text.map(Command::Cwd).parse(i)),
    ("DCAU <A, N or S subject>", |i| {
        let plain = alt((value(DataAuth::SameUser, word("A")), value(DataAuth::None, word("N"))));
        alt((plain.map(Command::Dcau), preceded(word("S "), text).map(Command::DcauSubject))).parse(i)
    }),
    ("DCSC <D, or P base64>", |i| {
        alt((value(None, word("D")), preceded(word("P "), token).map(Some))).map(Command::Dcsc).parse(i)
    }),
    ("DELE <path>", |i| text.map(Command::Dele).parse(i)),
    ("ENC <base64>", |i| token.map(Command::Enc).parse(i)),
    ("EPRT |<family>|<address>|<port>|", |i| parse_extended.map(Command::Eprt).parse(i)),
    ("EPSV [1, 2 or ALL]", |i| {
        alt((value(Command::EpsvAll, word("ALL")), opt(u32).map(Command::Epsv))).parse(i)
    }),
    ("ERET P <offset> <length> <path>", transfer::partial_retrieve),
    ("ESTO A <offset> <path>", transfer::adjusted_store),
    ("FEAT", |i| Ok((i, Command::Feat))),
    ("GET path=<path>;[pasv; or port=<h,h,h,h,p,p>;]", |i| transfer::request.map(Command::Get).parse(i)),
    ("HELP", |i| value(Command::Help, rest).parse(i)),
    ("LANG [en]", |i| value(Command::Lang, opt(word("EN"))).parse(i)),
    ("LIST [options] [path]", |i| any_text.map(Command::List).parse(i)),
    ("MDTM <path>", |i| text.map(Command::Mdtm).parse(i)),
    ("MFMT <YYYYMMDDHHMMSS> <path>", set_time),
    ("MIC <base64>", |i| token.map(Command::Enc).parse(i)),
    ("MKD <path>", |i| text.map(Command::Mkd).parse(i)),
    ("MLSC [path]", |i| any_text.map(Command::Mlsc).parse(i)),
    ("MLSD [path]", |i| any_text.map(Command::Mlsd).parse(i)),
    ("MLSR [path]", |i| any_text.map(Command::Mlsr).parse(i)),
    ("MLST [path]", |i| any_text.map(Command::Mlst).parse(i)),
    ("MODE <S or E>", |i| {
        alt((value(Mode::Stream, word("S")), value(Mode::Extended, word("E")))).map(Command::Mode).parse(i)
    }),
    ("NLST [options] [path]", |i| any_text.map(Command::Nlst).parse(i)),
    ("NOOP", |i| Ok((i, Command::Noop))),
    ("OPTS CKSM markers=<seconds>;", |i| options::markers.map(Command::OptsCksm).parse(i)),
    ("OPTS EPSV AllowDelayed=<0 or 1>;", options::passive),
    ("OPTS MLSD [fact;...]", options::facts),
    (
        "OPTS MLSR [fact;...][onerror=<continue or fail>;][TraverseSymbolicLinks=<true or false>;]",
        options::recursive_listing,
    ),
    ("OPTS MLST [fact;...]", options::facts),
    ("OPTS PASV AllowDelayed=<0 or 1>;", options::passive),
    (
        "OPTS RETR [StripeLayout=<layout>;][BlockSize=<bytes>;][Parallelism=<start>,<least>,<most>;][markers=<seconds>;]",
        options::retrieve,
    ),
    ("OPTS SITE markers=<seconds>;", |i| options::markers.map(Command::OptsSite).parse(i)),
    ("OPTS SPAS AllowDelayed=<0 or 1>;", options::passive),
    ("OPTS UTF8 [ON]", |i| value(Command::OptsUtf8, opt(word("ON"))).parse(i)),
    ("PASS <password>", |i| any_text.map(Command::Pass).parse(i)),
    ("PASV", |i| Ok((i, Command::Pasv))),
    ("PBSZ <bytes>", |i| u32.map(Command::Pbsz).parse(i)),
    ("PORT <h,h,h,h,p,p>", |i| parse_host_port.map(Command::Port).parse(i)),
    ("PROT <C, S or P>", |i| {
        use Protection::{Clear, Private, Safe};
        alt((value(Clear, word("C")), value(Safe, word("S")), value(Private, word("P"))))
            .map(Command::Prot)
            .parse(i)
    }),
    ("PUT path=<path>;[pasv; or port=<h,h,h,h,p,p>;]", |i| transfer::request.map(Command::Put).parse(i)),
    ("PWD", |i| Ok((i, Command::Pwd))),
    ("QUIT", |i| Ok((i, Command::Quit))),
    ("REST <offset, or start-end,...>", |i| transfer::restart.map(Command::Rest).parse(i)),
    ("RETR <path>", |i| text.map(Command::Retr).parse(i)),
    ("RMD <path>", |i| text.map(Command::Rmd).parse(i)),
    ("RNFR <path>", |i| text.map(Command::Rnfr).parse(i)),
    ("RNTO <path>", |i| text.map(Command::Rnto).parse(i)),
    ("SBUF <bytes>", buffer_size),
    ("SCKS <algorithm> <hexadecimal digest>", |i| {
        separated_pair(take_till1(|c| c == ' ').map(String::from), space1, hex_digit1.map(String::from))
            .map(|(algorithm, digest)| Command::Scks { algorithm, digest })
            .parse(i)
    }),
    ("SITE CHMOD <octal mode> <path>", |i| {
        let mode =
            verify(map_res(oct_digit1, |digits| u32::from_str_radix(digits, 8)), |mode| *mode <= 0o7777);
        separated_pair(mode, char(' '), text).map(|(mode, path)| Command::Chmod { mode, path }).parse(i)
    }),
    ("SITE CLIENTINFO <text>", |i| any_text.map(Command::ClientInfo).parse(i)),
    ("SITE HELP", |i| value(Command::Help, rest).parse(i)),
    ("SITE RBUFSIZ <bytes>", buffer_size),
    ("SITE RBUFSZ <bytes>", buffer_size),
    ("SITE RDEL <path>", |i| text.map(Command::Rdel).parse(i)),
    ("SITE RETRBUFSIZE <bytes>", buffer_size),
    ("SITE SBUF <bytes>", buffer_size),
    ("SITE SBUFSIZ <bytes>", buffer_size),
    ("SITE SBUFSZ <bytes>", buffer_size),
    ("SITE SETDISKSTACK <default or file; there are no other drivers>", |i| {
        value(Command::DefaultStack, alt((word("default"), word("file")))).parse(i)
    }),
    ("SITE SETNETSTACK <default, or tcp and gsi; there are no other drivers>", |i| {
        let drivers = alt((word("default"), word("tcp,gsi"), word("gsi,tcp"), word("tcp")));
        value(Command::DefaultStack, drivers).parse(i)
    }),
    (
        "SITE STORATTR [modify=<YYYYMMDDHHMMSS>;][checksum.md5=<hexadecimal digest>;]",
        options::store_attributes,
    ),
    ("SITE STORBUFSIZE <bytes>", buffer_size),
    ("SITE TASKID <text>", |i| text.map(Command::TaskId).parse(i)),
    ("SITE TRNC <length> <path>", |i| {
        separated_pair(u64, char(' '), text).map(|(length, path)| Command::Trnc { length, path }).parse(i)
    }),
    ("SITE UTIME <YYYYMMDDHHMMSS> <path>", |i| alt((set_time, set_three_times)).parse(i)),
    ("SITE USER <add, issue, list, passwd, remove or revoke> ...", |i| {
        nom::combinator::map_opt(rest, super::UserCommand::parse).map(Command::SiteUser).parse(i)
    }),
    ("SITE VERSION", |i| Ok((i, Command::Version))),
    ("SITE WHOAMI", |i| Ok((i, Command::WhoAmI))),
    ("SIZE <path>", |i| text.map(Command::Size).parse(i)),
    ("SPAS [1 or 2]", |i| value(Command::Spas, opt(one_of("12"))).parse(i)),
    ("SPOR <address> ...", |i| transfer::addresses.map(Command::Spor).parse(i)),
    ("STAT [options] [path]", |i| any_text.map(Command::Stat).parse(i)),
    ("STOR <path>", |i| text.map(Command::Stor).parse(i)),
    ("STRU <F>", |i| value(Command::StruFile, word("F")).parse(i)),
    ("SYST", |i| Ok((i, Command::Syst))),
    ("TREV <perf or restart> <seconds>", |i| {
        let perf = preceded((word("PERF"), space1), u32).map(Command::TrevPerf);
        alt((perf, preceded((word("RESTART"), space1), u32).map(Command::TrevRestart))).parse(i)
    }),
    ("TYPE <I or A>", |i| {
        let image = value(TransferType::Image, alt((word("I"), word("L 8"))));
        let ascii = value(TransferType::Ascii, (word("A"), opt(word(" N"))));
        alt((image, ascii)).map(Command::Type).parse(i)
    }),
    ("USER <account>", |i| text.map(Command::User).parse(i)),
];

const UNIMPLEMENTED_VERBS: [&str; 5] = ["ACCT", "CCC", "REIN", "SMNT", "STOU"];
const UNIMPLEMENTED_PARAMETERS: [&str; 12] = [
    "LANG ",
    "MODE B",
    "MODE C",
    "MODE X",
    "PROT E",
    "SITE SETDISKSTACK ",
    "SITE SETNETSTACK ",
    "STRU P",
    "STRU R",
    "TYPE A ",
    "TYPE E",
    "TYPE L",
];

/// The commands of the Globus server and its clients that cannot have their meaning here, by reason.
const UNSUPPORTED: [(&[&str], &str); 8] = [
    (&["SITE AUTHZ_ASSERT", "SITE CHROOT", "SITE RESTRICT"], "rights come from the account alone"),
    (&["SITE CHGRP"], "files have no group"),
    (&["SITE DSI"], "the storage backend is chosen when the server starts"),
    (&["SITE FAULT"], "the server does not stage failures"),
    (&["SITE HTTP"], "the server makes no HTTP requests for its users"),
    (&["SITE SHARING"], "there are no Globus shares; use SITE SHARE"),
    (&["SITE SYMLINK", "SITE SYMLINKFROM", "SITE SYMLINKTO"], "symbolic links cannot be made"),
    (&["SITE UPAS", "SITE UPRT"], "there is no UDT; data goes over TCP or QUIC"),
];

impl Command {
    /// Reads a line that has no line ending. Verbs may be in any case; paths are taken literally.
    pub fn parse(line: &[u8]) -> Result<Self, CommandError> {
        let line = str::from_utf8(line).map_err(|_| CommandError::NotUtf8)?;
        let unquoted = without_module_quotes(line);
        let line = unquoted.as_deref().unwrap_or(line);
        for (usage, arguments) in GRAMMAR {
            if let Some(input) = after_verb(verb(usage), line) {
                let parse = |input| all_consuming(terminated(arguments, space0)).parse(input);
                // Further spaces belong to a path, and mean nothing before any other argument.
                let parsed = parse(input).or_else(|_| parse(input.trim_start_matches(' ')));
                return parsed.map(|(_, command)| command).map_err(|_| refusal(line, usage));
            }
        }
        if let Some(call) = Call::parse(line) {
            return call.map(Self::Extension);
        }
        for (verbs, reason) in UNSUPPORTED {
            if let Some(verb) = verbs.iter().find(|verb| after_verb(verb, line).is_some()) {
                return Err(CommandError::Unsupported { verb, reason });
            }
        }
        let first_word = line.split(' ').next().unwrap_or(line);
        if let Some(verb) = UNIMPLEMENTED_VERBS.iter().find(|verb| verb.eq_ignore_ascii_case(first_word)) {
            return Err(CommandError::Unimplemented(verb));
        }
        // Only the verb is quoted: the arguments could be secret.
        let has_subcommand =
            ["SITE ", "OPTS ", "ERET ", "ESTO "].iter().any(|verb| word(verb).parse(line).is_ok());
        let verb = line.split(' ').take(1 + usize::from(has_subcommand)).collect::<Vec<_>>().join(" ");
        let is_option = first_word.eq_ignore_ascii_case("OPTS");
        let unknown = if is_option { CommandError::UnknownOption } else { CommandError::Unknown };
        Err(unknown(verb.chars().take(32).collect()))
    }

    /// The verb of every command that [`parse`](Self::parse) knows, extensions aside, in alphabetical order.
    pub fn verbs() -> impl Iterator<Item = &'static str> {
        GRAMMAR.iter().map(|(usage, _)| verb(usage))
    }
}

/// The arguments in `line`, if it has this `verb`.
fn after_verb<'a>(verb: &str, line: &'a str) -> Option<&'a str> {
    (word(verb), alt((tag(" "), eof))).parse(line).ok().map(|(arguments, _)| arguments)
}

/// Why `line` does not fit the `usage` of its verb.
fn refusal(line: &str, usage: &'static str) -> CommandError {
    let family: Parsed<_> = preceded((word("EPRT "), take(1usize)), u32).parse(line);
    if family.is_ok_and(|(_, family)| !matches!(family, 1 | 2)) {
        CommandError::Family
    } else if UNIMPLEMENTED_PARAMETERS.iter().any(|start| word(start).parse(line).is_ok()) {
        CommandError::Parameter(usage)
    } else {
        CommandError::Usage(usage)
    }
}

fn verb(usage: &str) -> &str {
    let end = usage.find(|c: char| !(c.is_ascii_uppercase() || c.is_ascii_digit() || c == ' '));
    end.map_or(usage, |end| usage[..end].rsplit_once(' ').map_or(usage, |(verb, _)| verb))
}

fn token(input: &str) -> Parsed<'_, Vec<u8>> {
    map_res(take_till(|c| c == ' '), |text| BASE64_STANDARD.decode(text)).parse(input)
}

fn buffer_size(input: &str) -> Parsed<'_> {
    u32.map(Command::Sbuf).parse(input)
}

/// `ERET P="0 9" path` is the general form, which any module has, of `ERET P 0 9 path`.
fn without_module_quotes(line: &str) -> Option<String> {
    let (after, verb) = terminated(alt((word("ERET P"), word("ESTO A"))), tag("=\"")).parse(line).ok()?;
    let (arguments, path) = after.split_once("\" ")?;
    let expected = if verb.eq_ignore_ascii_case("ERET P") { 2 } else { 1 };
    (arguments.split(' ').count() == expected).then(|| format!("{verb} {arguments} {path}"))
}

fn set_time(input: &str) -> Parsed<'_> {
    separated_pair(map_res(take_till1(|c| c == ' '), time::parse), char(' '), text)
        .map(|(time, path)| Command::Mfmt { time, path })
        .parse(input)
}

/// The form of SITE UTIME that lftp sends: `<path> <accessed> <modified> <created> UTC`.
fn set_three_times(input: &str) -> Parsed<'_> {
    map_opt(rest, |line: &str| {
        let ["UTC", _, modified, _, path] = line.rsplitn(5, ' ').collect::<Vec<_>>()[..] else { return None };
        Some(Command::Mfmt { time: time::parse(modified).ok()?, path: text(path).ok()?.1 })
    })
    .parse(input)
}

fn checksum(input: &str) -> Parsed<'_> {
    let length = alt((value(None, tag("-1")), u64.map(Some)));
    (take_till1(|c| c == ' '), delimited(space1, u64, space1), length, preceded(char(' '), text))
        .map(|(algorithm, offset, length, path): (&str, _, _, _)| Command::Cksm {
            algorithm: algorithm.to_owned(),
            offset,
            length,
            path,
        })
        .parse(input)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_print_as_they_were_read() {
        let lines = "AUTH GSSAPI\nADAT AAEC\nENC AAEC\nUSER :globus-mapping:\nPASS dummy\nSITE HELP\nFEAT\n\
            SITE CLIENTINFO appname=\"x\";\nOPTS UTF8 ON\nOPTS MLST Type;Size;\nOPTS RETR Parallelism=4,4,4;\n\
            TYPE I\nTYPE A\nMODE E\nMODE S\nSTRU F\nDCAU N\nDCAU A\nPBSZ 1048576\nPROT C\nPROT S\nPROT P\nPASV\n\
            EPSV\nPORT 127,0,0,1,195,80\nEPRT |2|::1|5000|\nALLO 18446744073709551615\nSTOR  a b \nRETR /é;3\n\
            PWD\nCWD ~\nCDUP\nMKD /a/\nRMD a\nDELE a\nRNFR a\nRNTO b\nSIZE a\nMDTM a\nMLST\nMLSD /a\nNLST -x\n\
            LIST\nCKSM MD5 0 -1 a b\nCKSM adler32 5 10 a\nNOOP\nSYST\nQUIT\nABOR\nAPPE a\nREST 5\n\
            REST 0-5,9-12\nERET P 1 2 a b\nESTO A 3 a\nGET path=/a;3;pasv;\nPUT path=a;pasv;port=1,2,3,4,5,6;\n\
            SPAS\nSPOR 127,0,0,1,4,1 |2|::1|5000|\nEPSV ALL\nOPTS PASV AllowDelayed=1;\nSBUF 65536\nDCSC D\n\
            OPTS RETR StripeLayout=Blocked;BlockSize=65536;Parallelism=2,2,2;\nDCSC P AAEC\nDCAU S /CN=a b\n\
            SCKS MD5 0aF1\nMFMT 20200102030405 a b\nSITE CHMOD 0640 a\nMLSC a\nSTAT\nLIST -l -a b\nMLSR a\n\
            OPTS RETR markers=5;\nOPTS CKSM markers=5;\nOPTS SITE markers=0;\nTREV PERF 1\nTREV RESTART 0\nLANG EN\n\
            OPTS MLSR Type;onerror=fail;TraverseSymbolicLinks=true;\nSITE WHOAMI\nSITE VERSION\nSITE TASKID a\n\
            SITE STORATTR modify=20200102030405;checksum.md5=0aF1;\nSITE RDEL a b\nSITE TRNC 5 a b";
        for line in lines.lines() {
            assert_eq!(Command::parse(line.as_bytes()).unwrap().to_string(), line);
        }
    }

    #[test]
    fn other_spellings_are_understood() {
        for (line, usual) in [
            ("stor A", "STOR A"),
            ("TYPE   I", "TYPE I"),
            ("EPRT !2!::1!5000!", "EPRT |2|::1|5000|"),
            ("OPTS RETR", "OPTS RETR Parallelism=1,1,1;"),
            ("MIC AAEC", "ENC AAEC"),
            ("eret p=\"1 2\" a b", "ERET P 1 2 a b"),
            ("SITE RETRBUFSIZE 9", "SBUF 9"),
            (
                "OPTS RETR parallelism=2; blocksize=8192",
                "OPTS RETR StripeLayout=Blocked;BlockSize=8192;Parallelism=2,2,2;",
            ),
            ("type l 8 ", "TYPE I"),
            ("GET pasv;mode=e;file=a", "GET path=a;mode=E;pasv;"),
            ("SITE UTIME a b 20010101000000 20200102030405 20010101000000 UTC", "MFMT 20200102030405 a b"),
        ] {
            assert_eq!(Command::parse(line.as_bytes()).unwrap().to_string(), usual);
        }
    }

    #[test]
    fn bad_lines_name_their_fault() {
        for line in [
            "STOR",
            "ALLO -1",
            "PORT 1,2,3,4,5,256",
            "EPRT |1|::1|5|",
            "MODE Q",
            "OPTS MLST unique type",
            "PUT path=/f;mode=X;pasv;",
            "ADAT !",
            "OPTS MLSR onerror=maybe;",
            "SITE STORATTR owner=jane;",
            "CKSM MD5 0 -2 a",
        ] {
            assert!(matches!(Command::parse(line.as_bytes()), Err(CommandError::Usage(_))), "{line}");
        }
        for (line, verb) in
            [("STORE secret", "STORE"), ("site x secret", "site x"), ("", ""), ("ſTOR a", "ſTOR")]
        {
            assert_eq!(Command::parse(line.as_bytes()), Err(CommandError::Unknown(verb.to_owned())));
        }
        assert_eq!(Command::parse(b"STOR \xff"), Err(CommandError::NotUtf8));
    }
}
