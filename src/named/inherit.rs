//! Zones that take their statements from elsewhere: from a [template](Templates), or from
//! [another view](resolve_in_view_zones).

use std::collections::{HashMap, HashSet};

use super::source::{Error, Position};
use super::syntax::{MAX_DEPTH, Statement, first};
use super::{NamedConf, Options, Zone};

/// The `template` statements, which BIND has since 9.21, by their names in lower case.
#[derive(Default)]
pub(super) struct Templates(HashMap<String, (Zone, Option<TemplateUse>)>);

/// A zone's or a template's reference to a template.
pub(super) struct TemplateUse {
    name: String,
    position: Position,
    /// Whether the statement that refers to the template has a `type` of its own.
    has_type: bool,
}

impl TemplateUse {
    pub(super) fn of(block: &[Statement]) -> Option<Self> {
        let statement = first(block, "template")?;
        Some(Self {
            name: statement.word(1)?.to_lowercase(),
            position: statement.position.clone(),
            has_type: first(block, "type").is_some(),
        })
    }
}

impl Templates {
    pub(super) fn add(&mut self, name: &str, template: Zone, parent: Option<TemplateUse>) {
        self.0.insert(name.to_lowercase(), (template, parent));
    }

    /// Gives `zone` what it lacks from its template, and then from that template's own.
    pub(super) fn apply(&self, zone: &mut Zone, used: &TemplateUse) -> Result<(), Error> {
        let mut current = used;
        let mut has_type = false;
        for _ in 0..MAX_DEPTH {
            let found = self.0.get(&current.name);
            let (template, parent) =
                found.ok_or_else(|| current.position.error("no template has this name"))?;
            has_type |= current.has_type;
            if !has_type {
                zone.kind = template.kind;
            }
            if zone.primaries.elements.is_empty() {
                zone.primaries = template.primaries.clone();
            }
            zone.update_policy = zone.update_policy.take().or(template.update_policy.clone());
            let settings = zone.options.settings.iter().chain(&template.options.settings);
            zone.options = Options::new(zone.options.position.clone(), settings.cloned().collect());
            let Some(parent) = parent else { return Ok(()) };
            current = parent;
        }
        Err(used.position.error(format_args!("templates nest over {MAX_DEPTH} deep")))
    }
}

/// Replaces each `in-view` zone with a copy of the zone that it names, including the lists that the
/// original inherits.
pub(super) fn resolve_in_view_zones(conf: &mut NamedConf) {
    let named: HashSet<_> = conf.zones().filter_map(|(_, zone)| zone.in_view.as_deref()).collect();
    let mut defined = HashMap::new();
    for view in &conf.views {
        if let Some(name) = view.name.as_deref().filter(|name| named.contains(name)) {
            let zones = view.zones.iter().filter(|zone| zone.in_view.is_none());
            defined.extend(zones.map(|zone| ((name, &zone.name), (view, zone))));
        }
    }
    let copy = |zone: &Zone| {
        let &(view, original) = defined.get(&(zone.in_view.as_deref()?, &zone.name))?;
        let inherited = view.options.settings.iter().chain(&conf.options.settings);
        let inherited = inherited.filter(|setting| setting.clause.is_inherited_by_zones());
        let settings = original.options.settings.iter().chain(inherited).cloned().collect();
        let options = Options::new(original.options.position.clone(), settings);
        Some(Box::new(Zone { options, in_view: zone.in_view.clone(), ..original.clone() }))
    };
    let copies: Vec<_> = conf.zones().map(|(_, zone)| copy(zone)).collect();
    for (zone, copy) in conf.views.iter_mut().flat_map(|view| &mut view.zones).zip(copies) {
        if let Some(copy) = copy {
            *zone = *copy;
        }
    }
}
