//! A set of attributes that is parsed from a `<Request>` document or built in code.

use std::borrow::Cow;
use std::collections::HashMap;

use jiff::Timestamp;
use jiff::tz::Offset;

use crate::xml::{self, Element};
use crate::{Attributes, DataType, Designator, Error, ErrorKind, Value, ids};

/// A request for one decision. The default has no attributes.
#[derive(Clone, Debug, Default)]
pub struct Request {
    categories: HashMap<String, Category>,
}

/// The bags of one category, by attribute id. An id has at most one bag for each data type.
type Category = HashMap<String, Vec<Bag>>;

#[derive(Clone, Debug)]
struct Bag {
    data_type: DataType,
    all: Vec<Value>,
    by_issuer: HashMap<String, Vec<Value>>,
}

impl Request {
    /// Parses a `<Request>`. `<Content>` and values of unknown data types are ignored, because no
    /// policy that loads can refer to them.
    pub fn parse(xml: &str) -> Result<Request, Error> {
        let document = xml::parse(xml)?;
        let root = Element::new(document.root_element())?;
        if root.name() != "Request" {
            let message = format!("expected <Request>, found <{}>", root.name());
            return Err(root.error(ErrorKind::Malformed, message));
        }
        let mut request = Request::default();
        for child in root.children()? {
            match child.name() {
                "RequestDefaults" => {}
                "Attributes" => {
                    let name = child.required_attribute("Category")?;
                    // A repeated category asks for several decisions. Merging the two could give
                    // one subject the rights of another.
                    if request.categories.insert(name.to_owned(), parse_category(child)?).is_some()
                    {
                        return Err(child.unsupported("repeat of category", name));
                    }
                }
                _ => return Err(child.unexpected()),
            }
        }
        Ok(request)
    }

    /// Sets current-time, current-date and current-dateTime to `now` in UTC, except for any that
    /// the request already has.
    #[must_use]
    pub fn at(mut self, now: Timestamp) -> Request {
        let civil = Offset::UTC.to_datetime(now);
        let environment = self.categories.entry(ids::ENVIRONMENT.to_owned()).or_default();
        for (id, value) in [
            (ids::CURRENT_TIME, Value::time(civil.time(), Some(Offset::UTC))),
            (ids::CURRENT_DATE, Value::date(civil.date(), Some(Offset::UTC))),
            (ids::CURRENT_DATE_TIME, Value::date_time(now)),
        ] {
            let bags = environment.entry(id.to_owned()).or_default();
            if !bags.iter().any(|bag| bag.data_type == value.data_type()) {
                add_values(bags, None, vec![value]);
            }
        }
        self
    }

    /// Adds a value that has no issuer.
    #[must_use]
    pub fn with(mut self, category: &str, id: &str, value: Value) -> Request {
        let category = self.categories.entry(category.to_owned()).or_default();
        add_values(category.entry(id.to_owned()).or_default(), None, vec![value]);
        self
    }

    fn find(&self, designator: &Designator) -> Option<&[Value]> {
        let bags = self.categories.get(&designator.category)?.get(&designator.id)?;
        let bag = bags.iter().find(|bag| bag.data_type == designator.data_type)?;
        match &designator.issuer {
            Some(issuer) => bag.by_issuer.get(issuer).map(Vec::as_slice),
            None => Some(&bag.all),
        }
    }
}

impl Attributes for Request {
    fn bag(&self, designator: &Designator) -> Cow<'_, [Value]> {
        Cow::Borrowed(self.find(designator).unwrap_or_default())
    }
}

fn parse_category(element: Element<'_>) -> Result<Category, Error> {
    let mut category = Category::new();
    for child in element.children()? {
        match child.name() {
            "Content" => {}
            "Attribute" => {
                let id = child.required_attribute("AttributeId")?;
                let mut values = Vec::new();
                for value in child.one_or_more("AttributeValue")? {
                    if let Some(data_type) =
                        DataType::from_uri(value.required_attribute("DataType")?)
                    {
                        values.push(value.value(data_type)?);
                    }
                }
                add_values(
                    category.entry(id.to_owned()).or_default(),
                    child.attribute("Issuer"),
                    values,
                );
            }
            _ => return Err(child.unexpected()),
        }
    }
    Ok(category)
}

fn add_values(bags: &mut Vec<Bag>, issuer: Option<&str>, mut values: Vec<Value>) {
    // Group the values by type, so that a long issuer is hashed once per bag and not per value.
    values.sort_by_key(Value::data_type);
    for group in values.chunk_by(|a, b| a.data_type() == b.data_type()) {
        let data_type = group[0].data_type();
        let index = bags.iter().position(|bag| bag.data_type == data_type).unwrap_or_else(|| {
            bags.push(Bag { data_type, all: Vec::new(), by_issuer: HashMap::new() });
            bags.len() - 1
        });
        let bag = &mut bags[index];
        bag.all.extend_from_slice(group);
        if let Some(issuer) = issuer {
            bag.by_issuer.entry(issuer.to_owned()).or_default().extend_from_slice(group);
        }
    }
}
