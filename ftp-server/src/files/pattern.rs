//! The wildcards of a shell: `*`, `?` and `[...]`.

pub(super) struct Pattern(Vec<Token>);

enum Token {
    /// Any run of characters.
    Star,
    /// One character that lies in one of the ranges, or else in none.
    One { ranges: Vec<(char, char)>, is_negated: bool },
}

impl Pattern {
    /// `None` if `text` has no wildcard. `[*]` stands for a star itself.
    pub(super) fn new(text: &str) -> Option<Self> {
        let characters: Vec<_> = text.chars().collect();
        let (mut rest, mut tokens, mut is_wild) = (&characters[..], Vec::new(), false);
        while let [first, after @ ..] = rest {
            let wildcard = match first {
                '*' => Some((Token::Star, after)),
                '?' => Some((Token::One { ranges: Vec::new(), is_negated: true }, after)),
                '[' => class(after),
                _ => None,
            };
            is_wild |= wildcard.is_some();
            let token;
            (token, rest) = wildcard
                .unwrap_or_else(|| (Token::One { ranges: vec![(*first, *first)], is_negated: false }, after));
            tokens.push(token);
        }
        is_wild.then_some(Self(tokens))
    }

    /// Takes at most the product of the two lengths in steps: only the latest star is ever tried again.
    pub(super) fn matches(&self, name: &str) -> bool {
        let (mut tokens, mut rest) = (&self.0[..], name.chars());
        let mut retry = None;
        loop {
            match tokens {
                [Token::Star, after @ ..] => (tokens, retry) = (after, Some((after, rest.clone()))),
                [] if rest.as_str().is_empty() => return true,
                [Token::One { ranges, is_negated }, after @ ..]
                    if rest.clone().next().is_some_and(|character| {
                        ranges.iter().any(|(low, high)| (low..=high).contains(&&character)) != *is_negated
                    }) =>
                {
                    tokens = after;
                    rest.next();
                }
                _ => {
                    let Some((after_star, start)) = &mut retry else { return false };
                    if start.next().is_none() {
                        return false;
                    }
                    (tokens, rest) = (after_star, start.clone());
                }
            }
        }
    }
}

/// Reads what follows a `[`. `None` if it is never closed.
fn class(text: &[char]) -> Option<(Token, &[char])> {
    let is_negated = matches!(text.first(), Some('!' | '^'));
    let (mut rest, mut ranges) = (&text[usize::from(is_negated)..], Vec::new());
    loop {
        let range;
        (range, rest) = match rest {
            [] => return None,
            [']', after @ ..] if !ranges.is_empty() => {
                return Some((Token::One { ranges, is_negated }, after));
            }
            [low, '-', high, after @ ..] if *high != ']' => ((*low, *high), after),
            [single, after @ ..] => ((*single, *single), after),
        };
        ranges.push(range);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_match_as_in_a_shell() {
        for (pattern, matching, other) in [
            ("*.raw", "a.raw.raw", "a.raws"),
            ("a*b*c", "abbbc", "acb"),
            ("?", "é", "ab"),
            ("[a-c]x", "bx", "dx"),
            ("[!a-c]", "d", "a"),
            ("[]*]", "*", "a"),
            ("[a-]", "-", "b"),
            ("[*", "[x", "x"),
            (&format!("{}b", "a*".repeat(100)), &format!("{}b", "a".repeat(200)), &"a".repeat(255)),
        ] {
            let compiled = Pattern::new(pattern).unwrap();
            assert!(compiled.matches(matching) && !compiled.matches(other), "{pattern}");
        }
        assert!(Pattern::new("a[b").is_none());
    }
}
