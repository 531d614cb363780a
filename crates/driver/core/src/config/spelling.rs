//! Mends two things that people write and TOML forbids: the non-breaking spaces of text that was
//! pasted from a page, and `True`. Strings, comments and line numbers stay as they are.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

pub fn as_toml(source: &str) -> String {
    // The lexer gets a plain space for each byte of an odd one, so that its spans fit `source`.
    let mut plain = String::with_capacity(source.len());
    for c in source.chars() {
        if c.is_whitespace() && !c.is_ascii() {
            plain.extend(std::iter::repeat_n(' ', c.len_utf8()));
        } else {
            plain.push(c);
        }
    }

    let mut mended = String::with_capacity(source.len());
    let mut follows_equals = false;
    for token in Source::new(&plain).lex() {
        let text = &source[token.span().start()..token.span().end()];
        match token.kind() {
            TokenKind::Whitespace => {
                mended.extend(text.chars().map(|c| if c.is_ascii() { c } else { ' ' }));
                continue;
            }
            TokenKind::Atom if follows_equals && is_boolean(text) => {
                mended.push_str(&text.to_ascii_lowercase());
            }
            _ => mended.push_str(text),
        }
        follows_equals = token.kind() == TokenKind::Equals;
    }
    mended
}

fn is_boolean(text: &str) -> bool {
    text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false")
}
