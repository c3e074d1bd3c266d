//! Python's nested values, such as a `state_dict`: JSON that links to a key for each array in it.

use anyhow::Result;
use job::{Item, Type};
use serde_json::Value as Node;

/// The Python module writes no plain dict that starts so.
const START: &[u8] = br#"{"checkpointd.nested": 1, "value": "#;

/// What a nested value holds, apart from the containers.
#[derive(Default)]
pub struct Contents {
    pub links: Vec<Link>,
    /// The paths of numbers, text and the like, which are in the JSON itself.
    pub others: Vec<String>,
}

#[derive(PartialEq)]
pub struct Link {
    /// The dict keys and list indices that lead to it.
    pub path: Vec<String>,
    /// Tied weights link to the same key.
    pub key: String,
}

/// `None` unless the value is nested.
pub fn contents(item: Item) -> Result<Option<Contents>> {
    let Some(root) = root_of(item)? else { return Ok(None) };
    let mut contents = Contents::default();
    contents.add(&root, &mut Vec::new());
    Ok(Some(contents))
}

/// The value for people, with `*` for each link. `None` unless it is nested.
pub fn outline(item: Item) -> Result<Option<String>> {
    Ok(root_of(item)?.map(|root| outline_of(&root)))
}

fn root_of(item: Item) -> Result<Option<Node>> {
    if item.value_type()? != Type::Json {
        return Ok(None);
    }
    Ok(item.read(|value| {
        let json = value.bytes().strip_prefix(START)?.strip_suffix(b"}")?;
        serde_json::from_slice(json).ok()
    })?)
}

fn outline_of(node: &Node) -> String {
    if node["key"].is_string() {
        return "*".into();
    }
    let Some(children) = children(node) else {
        // A tag such as "float" or "dtype" adds nothing for the eye.
        let tagged = node.as_object().and_then(|tags| tags.values().next());
        return tagged.map_or_else(|| node.to_string(), name_of);
    };
    if list_in(node).is_some() {
        let parts: Vec<_> = children.iter().map(|(_, child)| outline_of(child)).collect();
        return format!("[{}]", parts.join(", "));
    }
    let entry = |(name, child): &(String, &Node)| format!("{name}: {}", outline_of(child));
    let parts: Vec<_> = children.iter().map(entry).collect();
    format!("{{{}}}", parts.join(", "))
}

impl Contents {
    fn add(&mut self, node: &Node, path: &mut Vec<String>) {
        if let Some(key) = node["key"].as_str() {
            self.links.push(Link { path: path.clone(), key: key.into() });
        } else if let Some(children) = children(node) {
            for (name, child) in children {
                path.push(name);
                self.add(child, path);
                path.pop();
            }
        } else {
            self.others.push(path.join("."));
        }
    }
}

/// `None` unless the node is a container.
fn children(node: &Node) -> Option<Vec<(String, &Node)>> {
    if let Some(list) = list_in(node) {
        let numbered = list.iter().enumerate().map(|(index, child)| (index.to_string(), child));
        return Some(numbered.collect());
    }
    let pairs =
        ["dict", "ordered", "counter"].into_iter().find_map(|kind| node[kind].as_array())?;
    Some(pairs.iter().map(|pair| (name_of(&pair[0]), &pair[1])).collect())
}

fn list_in(node: &Node) -> Option<&Vec<Node>> {
    node.as_array().or(node["tuple"].as_array())
}

fn name_of(node: &Node) -> String {
    node.as_str().map_or_else(|| node.to_string(), String::from)
}
