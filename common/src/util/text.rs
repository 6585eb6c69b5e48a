//! Other people's text, made safe for a terminal or a log.

/// Escapes what would move the cursor, end the line or reorder it. All else is unchanged.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\'' | '"' | '\\' => safe.push(character),
            _ => safe.extend(character.escape_debug()),
        }
    }
    safe
}
