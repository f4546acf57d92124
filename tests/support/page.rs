//! Reads a portal's page as a browser would.

use super::{Client, Reply};

fn unescaped(html: &str) -> String {
    [("&#34;", "\""), ("&#39;", "'"), ("&#60;", "<"), ("&#62;", ">"), ("&#38;", "&")]
        .iter()
        .fold(html.to_owned(), |text, (entity, letter)| text.replace(entity, letter))
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    Some(unescaped(tag.split('>').next()?.split_once(&format!(" {name}=\""))?.1.split('"').next()?))
}

/// A form's fields, as they would be sent.
#[derive(Clone, Debug)]
pub struct Filled {
    path: String,
    pub fields: Vec<(String, String)>,
}

impl Reply {
    /// The words of the page itself, without its menu.
    pub fn words(&self) -> String {
        let html = self.text();
        let pieces = html.split_once("<main").unwrap().1.split('<').filter_map(|piece| Some(piece.split_once('>')?.1));
        unescaped(&pieces.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" "))
    }

    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(self.words().contains(words), "{} does not say `{words}`: {}", self.request, self.words());
        self
    }

    #[track_caller]
    pub fn never_says(&self, words: &str) -> &Self {
        assert!(!self.words().contains(words), "{} says `{words}`: {}", self.request, self.words());
        self
    }

    /// Where the first link with this text leads.
    pub fn link(&self, text: &str) -> Option<String> {
        let html = self.text();
        let mut links = html.split("<a").skip(1).filter_map(|rest| Some(rest.split_once("</a>")?.0));
        attribute(links.find(|link| unescaped(link).ends_with(&format!(">{text}")))?, "href")
    }

    /// The `action` of each form, once.
    pub fn actions(&self) -> Vec<String> {
        let html = self.text();
        let mut all: Vec<_> = html.split("name=\"action\"").skip(1).filter_map(|tag| attribute(tag, "value")).collect();
        all.sort();
        all.dedup();
        all
    }

    /// The first form with this action.
    pub fn form(&self, action: &str) -> Filled {
        let html = self.text();
        let mut forms = html.split("<form").filter_map(|rest| Some(rest.split_once("</form>")?.0));
        let form = forms.find(|form| form.contains(&format!("name=\"action\" value=\"{action}\"")));
        let (mut fields, mut select) = (Vec::new(), String::new());
        for tag in form.unwrap_or_else(|| panic!("{} has no {action}: {}", self.request, self.words())).split('<') {
            let (head, content) = tag.split_once('>').unwrap_or_default();
            let (name, value) =
                (attribute(tag, "name").unwrap_or_default(), attribute(tag, "value").unwrap_or_default());
            match head.split(' ').next().unwrap() {
                "input" if !head.contains("type=\"checkbox\"") || head.contains(" checked") => {
                    fields.push((name, value))
                }
                "textarea" => fields.push((name, unescaped(&content[1..]))),
                "select" => select = name,
                "option" if head.ends_with(" selected") => fields.push((select.clone(), value)),
                _ => {}
            }
        }
        Filled { path: self.request.split_once(' ').unwrap().1.to_owned(), fields }
    }
}

impl Filled {
    pub fn with(&self, changes: &[(&str, &str)]) -> Self {
        let kept = self.fields.iter().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name)).cloned();
        let changed = changes.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned()));
        Self { path: self.path.clone(), fields: kept.chain(changed).collect() }
    }

    pub fn value(&self, name: &str) -> &str {
        self.fields.iter().find(|(own, _)| own == name).map_or("", |(_, value)| value)
    }

    /// Gives the page that it leads to, after any redirect.
    pub async fn send(&self, browser: &Client) -> Reply {
        let fields: Vec<_> = self.fields.iter().map(|(name, value)| (&**name, value.replace('\n', "\r\n"))).collect();
        let fields: Vec<_> = fields.iter().map(|(name, value)| (*name, &**value)).collect();
        followed(browser, browser.submit(&self.path, &fields).await).await
    }

    pub async fn send_file(&self, browser: &Client, file_name: &str, bytes: &[u8]) -> Reply {
        let part = |rest: String| format!("--edge\r\nContent-Disposition: form-data; {rest}\r\n\r\n");
        let fields = self.fields.iter().filter(|(name, _)| name != "file");
        let start: String = fields.map(|(name, value)| part(format!("name=\"{name}\"")) + value + "\r\n").collect();
        let file = part(format!("name=\"file\"; filename=\"{file_name}\""));
        let body = [start.as_bytes(), file.as_bytes(), bytes, b"\r\n--edge--\r\n"].concat();
        let sender = browser.header("content-type", "multipart/form-data; boundary=edge");
        followed(browser, sender.send("POST", &self.path, body).await).await
    }
}

async fn followed(browser: &Client, reply: Reply) -> Reply {
    if reply.status != 303 {
        return reply;
    }
    let cookies =
        reply.headers.get_all("set-cookie").iter().map(|cookie| cookie.to_str().unwrap().split(';').next().unwrap());
    cookies
        .fold(browser.clone(), |browser, cookie| browser.header("cookie", cookie))
        .get(reply.header("location"))
        .await
}
