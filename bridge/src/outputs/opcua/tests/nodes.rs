use super::*;

pub fn hierarchy(node_id: NodeId) -> BrowseDescription {
    BrowseDescription {
        node_id,
        browse_direction: BrowseDirection::Forward,
        reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
        include_subtypes: true,
        node_class_mask: 0,
        result_mask: BrowseResultMask::All as u32,
    }
}

impl Site {
    /// The targets' identifiers, fetched `page` at a time.
    pub async fn browse(&self, description: BrowseDescription, page: u32) -> Result<Vec<String>, StatusCode> {
        let mut result = self.session.browse(&[description], page, None).await.unwrap().remove(0);
        let mut found = Vec::new();
        while result.status_code.is_good() {
            let targets = result.references.into_iter().flatten().map(|reference| reference.node_id.node_id);
            found.extend(targets.map(|id| id.to_string().replace("ns=2;s=", "")));
            if result.continuation_point.is_null() {
                return Ok(found);
            }
            result = self.session.browse_next(false, &[result.continuation_point]).await.unwrap().remove(0);
        }
        Err(result.status_code)
    }

    async fn children(&self, name: &str) -> Vec<String> {
        self.browse(hierarchy(id(name)), 0).await.unwrap()
    }

    /// A name that begins with `^` leads up.
    async fn translate(&self, starting_node: NodeId, names: &[(u16, &str)]) -> Vec<NodeId> {
        let step = |&(namespace, name): &(u16, &str)| RelativePathElement {
            reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
            is_inverse: name.starts_with('^'),
            include_subtypes: true,
            target_name: QualifiedName::new(namespace, name.trim_start_matches('^')),
        };
        let relative_path = RelativePath { elements: Some(names.iter().map(step).collect()) };
        let path = BrowsePath { starting_node, relative_path };
        let result = self.session.translate_browse_paths_to_node_ids(&[path]).await.unwrap().remove(0);
        result.targets.into_iter().flatten().map(|target| target.target_id.node_id).collect()
    }
}

#[tokio::test]
async fn the_tree_follows_the_places_of_the_points() {
    let site = Site::online().await;
    add_device(&site.hub, "annex");
    for page in [0, 1] {
        let objects = site.browse(hierarchy(ObjectId::ObjectsFolder.into()), page).await.unwrap();
        assert!(objects.contains(&"i=2253".into()) && objects.ends_with(&["annex".into(), "plant".into()]));
    }
    assert_eq!(
        site.children("plant").await,
        ["#online", "#ring", "#reset", "#/pipes", "/set/valve", "/set/note", "/locked"].map(|s| format!("plant{s}"))
    );
    assert_eq!(site.children("plant#/pipes").await, ["plant#/pipes/2"]);
    assert_eq!(site.children("plant#/pipes/2").await, ["plant/P"]);
    assert_eq!(site.children("plant/P").await, ["plant/P#EngineeringUnits"]);
    assert_eq!(site.children("plant/set/valve").await, ["plant/set/valve#EURange"]);
    assert_eq!(site.children("plant#ring").await, ["plant#ring#InputArguments", "plant#ring#OutputArguments"]);
    assert_eq!(site.attribute("plant#/pipes/2", AttributeId::DisplayName).await, LocalizedText::from("Steam").into());
    assert_eq!(site.browse(hierarchy(id("plant/Q")), 0).await, Err(StatusCode::BadNodeIdUnknown));

    site.plant.batch().remove(model::PointId(0));
    assert!(!site.children("plant").await.contains(&"plant#/pipes".into()));
    assert_eq!(site.read("plant/P", AttributeId::Value).await.status(), StatusCode::BadConfigurationError);
}

#[tokio::test]
async fn browsing_honours_direction_type_and_class() {
    let site = Site::online().await;
    let up = |name| BrowseDescription { browse_direction: BrowseDirection::Inverse, ..hierarchy(id(name)) };
    assert_eq!(site.browse(up("plant/P"), 0).await.unwrap(), ["plant#/pipes/2"]);
    assert_eq!(site.browse(up("plant"), 0).await.unwrap(), ["i=85", "i=2253"]);
    let typed = |reference_type_id| BrowseDescription { reference_type_id, ..hierarchy(id("plant/set/valve")) };
    assert_eq!(site.browse(typed(ReferenceTypeId::HasTypeDefinition.into()), 0).await.unwrap(), ["i=2368"]);
    assert_eq!(site.browse(typed(id("plant")), 0).await, Err(StatusCode::BadReferenceTypeIdInvalid));
    let methods = BrowseDescription { node_class_mask: 4, result_mask: 0, ..hierarchy(id("plant")) };
    assert_eq!(site.browse(methods, 1).await.unwrap(), ["plant#ring", "plant#reset"]);
}

#[tokio::test]
async fn a_large_folder_comes_whole_in_pages() {
    let site = Site::online().await;
    site.children("plant").await;
    let place = FolderPath::default().join("many", "");
    for n in 0..2500 {
        site.plant.batch().define(Point::new(&format!("n{n}"), "", ValueType::Number).placed(&place));
    }
    assert_eq!(site.children("plant#/many").await, Vec::from_iter((0..2500).map(|n| format!("plant/n{n}"))));
}

#[tokio::test]
async fn paths_lead_into_the_tree_and_out_of_it() {
    let site = Site::online().await;
    let down = [(0, "Objects"), (2, "plant"), (2, "pipes"), (2, "2"), (2, "P"), (0, "EngineeringUnits")];
    assert_eq!(site.translate(ObjectId::RootFolder.into(), &down).await, [id("plant/P#EngineeringUnits")]);
    let out = [(2, "^plant"), (0, "^Objects"), (0, "Server")];
    assert_eq!(site.translate(id("plant/locked"), &out).await, [NodeId::from(ObjectId::Server)]);
    assert_eq!(site.translate(id("plant"), &[(2, "P")]).await, Vec::<NodeId>::new());
    assert_eq!(site.translate(id("plant"), &[(2, "pipes/2")]).await, Vec::<NodeId>::new());
}

#[tokio::test]
async fn attributes_describe_the_point_and_tell_what_is_allowed() {
    use AttributeId::*;
    let site = Site::online().await;
    let namespaces = ReadValueId::new_value(VariableId::Server_NamespaceArray.into());
    let namespaces = site.read_with(namespaces, TimestampsToReturn::Neither).await.value.unwrap();
    assert_eq!(namespaces.as_array().unwrap()[2], "urn:fieldbridge:points".into());
    let expected: [(_, _, Variant); 10] = [
        ("plant/P", Value, 1.5.into()),
        ("plant/P", DataType, opcua::types::NodeId::from(DataTypeId::Double).into()),
        ("plant/P", Description, LocalizedText::from("Давление").into()),
        ("plant/P", ValueRank, (-1).into()),
        ("plant/P", NodeClass, 2.into()),
        ("plant/set/valve", UserAccessLevel, 7u8.into()),
        ("plant/locked", AccessLevel, 5u8.into()),
        ("plant#online", Value, true.into()),
        ("plant#ring", UserExecutable, true.into()),
        ("plant#reset", Executable, false.into()),
    ];
    for (name, attribute, value) in expected {
        assert_eq!(site.attribute(name, attribute).await, value, "{name} {attribute:?}");
    }
    assert_eq!(site.read("plant", Value).await.status(), StatusCode::BadAttributeIdInvalid);
    for name in ["", "#", "other", "plant/", "plant#", "plant#/", "plant/Q", "plant/P#EURange", "plant#online#x"] {
        assert_eq!(site.read(name, NodeId).await.status(), StatusCode::BadNodeIdUnknown, "{name}");
    }
}

#[tokio::test]
async fn properties_give_the_unit_and_the_range() {
    let site = Site::online().await;
    let units = site.attribute("plant/P#EngineeringUnits", AttributeId::Value).await;
    let units: EUInformation = units.try_cast_to().unwrap();
    assert_eq!((units.unit_id, units.display_name.text.as_ref()), (0x4b_50_41, "kPa"));
    let range = site.attribute("plant/set/valve#EURange", AttributeId::Value).await;
    assert_eq!(range.try_cast_to::<Range>().unwrap(), Range { low: 0.0, high: 100.0 });
    assert_eq!(crate::outputs::opcua::address_space::units::describe(&Unit::new("Gcal/h").unwrap()).unit_id, -1);
}

#[tokio::test]
async fn a_read_gives_the_timestamps_and_the_characters_asked_for() {
    let site = Site::online().await;
    let whole = || ReadValueId::new_value(id("plant/set/note"));
    let source = site.read_with(whole(), TimestampsToReturn::Source).await;
    assert_eq!((source.source_timestamp, source.server_timestamp), (Some(DateTime::ymd(2020, 1, 1)), None));
    let server = site.read_with(whole(), TimestampsToReturn::Server).await;
    assert!(server.source_timestamp.is_none() && server.server_timestamp.is_some());

    let part = |index_range| site.read_with(ReadValueId { index_range, ..whole() }, TimestampsToReturn::Neither);
    assert_eq!(part(NumericRange::Range(1, 3)).await.value, Some("рив".into()));
    assert_eq!(part(NumericRange::Range(5, u32::MAX)).await.value, Some("т".into()));
    assert_eq!(part(NumericRange::Index(6)).await.status(), StatusCode::BadIndexRangeNoData);
}

#[tokio::test]
async fn every_variable_of_the_server_object_has_a_value_of_its_type() {
    let site = Site::online().await;
    let mut waiting = vec![NodeId::from(ObjectId::Server)];
    let mut variables = 0;
    while let Some(node) = waiting.pop() {
        let children = site.session.browse(&[hierarchy(node)], 0, None).await.unwrap().remove(0).references.unwrap();
        let skipped = ["plant", "Namespaces", "ServerDiagnostics"];
        for child in children.into_iter().filter(|it| !skipped.contains(&it.browse_name.name.as_ref())) {
            let node = child.node_id.node_id;
            waiting.push(node.clone());
            if child.node_class == NodeClass::Variable {
                let read =
                    |attribute| site.read_with(ReadValueId::new(node.clone(), attribute), TimestampsToReturn::Neither);
                let found = read(AttributeId::Value).await.value.and_then(|value| value.scalar_type_id());
                let declared: NodeId = read(AttributeId::DataType).await.value.unwrap().try_cast_to().unwrap();
                let built_in = VariantScalarTypeId::try_from(&declared).ok();
                assert!(found.is_some() && (built_in.is_none() || built_in == found), "{}", child.browse_name.name);
                variables += 1;
            }
        }
    }
    assert!(variables > 60, "{variables}");
}
