//! Text from other users and from peers, made safe to show to a person.

use crate::printable;

/// `text` as one line that hides and reorders nothing: control characters become U+FFFD, and invisible
/// ones escapes such as `\u{202e}`. It is not for the wire, where a name must stay as it is.
pub fn visible(text: &str) -> String {
    escape_invisible(&printable(text))
}

/// Like [`visible`], but keeps control characters: for output that has line breaks or colours of its own.
pub fn escape_invisible(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_invisible(character) {
            shown.extend(character.escape_unicode());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Unicode's categories Cf, Zl and Zp, and its default-ignorable code points. Variation selectors are left
/// out, since they only choose the glyph of the character before them.
pub(crate) fn is_invisible(character: char) -> bool {
    matches!(
        u32::from(character),
        0xad | 0x34f
            | 0x600..=0x605
            | 0x61c
            | 0x6dd
            | 0x70f
            | 0x890..=0x891
            | 0x8e2
            | 0x115f..=0x1160
            | 0x17b4..=0x17b5
            | 0x180e
            | 0x200b..=0x200f
            | 0x2028..=0x202e
            | 0x2060..=0x206f
            | 0x3164
            | 0xfeff
            | 0xffa0
            | 0xfff0..=0xfffb
            | 0x110bd
            | 0x110cd
            | 0x13430..=0x1343f
            | 0x1bca0..=0x1bca3
            | 0x1d173..=0x1d17a
            | 0xe0000..=0xe00ff
            | 0xe01f0..=0xe0fff
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn invisible_characters_are_spelled_out_and_scripts_are_kept() {
        assert_eq!(
            visible("a\u{202e}b\u{2066}\u{e0041}\x1b\n"),
            "a\\u{202e}b\\u{2066}\\u{e0041}\u{fffd}\u{fffd}"
        );
        let ordinary = "e\u{301} שלום مرحبا 日本\u{3000}語 ❤\u{fe0f}";
        assert_eq!(visible(ordinary), ordinary);
    }
}
