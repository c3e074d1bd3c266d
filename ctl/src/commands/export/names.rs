//! File names for keys, which may hold any text.

use std::collections::HashMap;

/// Leaves room for a number and an extension in the 255 bytes that file systems allow.
const MAX_STEM: usize = 200;

/// The stems given out in one folder, in lower case since some file systems ignore case.
#[derive(Default)]
pub struct FileNames(HashMap<String, usize>);

impl FileNames {
    /// A stem that no other key has, and that means nothing special to a path, a shell or a terminal.
    pub fn stem_for(&mut self, key: &str) -> String {
        let mut stem = String::new();
        for c in key.chars() {
            let inner = !stem.is_empty() && matches!(c, '.' | '-');
            if stem.len() >= MAX_STEM {
                break;
            } else if c.is_alphanumeric() || c == '_' || inner {
                stem.push(c);
            } else {
                stem.extend(c.to_string().bytes().map(|byte| format!("%{byte:02X}")));
            }
        }
        if stem.is_empty() {
            stem.push('%');
        }
        // A `~` in a key is escaped above, so these numbers collide with nothing.
        let uses = self.0.entry(stem.to_uppercase().to_lowercase()).or_default();
        *uses += 1;
        if *uses == 1 { stem } else { format!("{stem}~{uses}") }
    }
}
