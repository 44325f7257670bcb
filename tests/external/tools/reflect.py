"""Prints what SQLAlchemy reflects of the database at the URL given."""

import sys

import psycopg
from sqlalchemy import MetaData, create_engine, inspect, select
from sqlalchemy.dialects.postgresql.base import PGInspector
from sqlalchemy.schema import CreateIndex

engine = create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(sys.argv[1]))
inspector = inspect(engine)
assert isinstance(inspector, PGInspector)
print(inspector.get_enums("*"), inspector.get_domains(), sep="\n")
for schema in ("public", "archive"):
    assert schema in inspector.get_schema_names()
    print(sorted(inspector.get_sequence_names(schema)))
    for view in sorted(inspector.get_view_names(schema)):
        print(inspector.get_view_definition(view, schema))
    metadata = MetaData()
    metadata.reflect(engine, schema, views=True)
    for _, table in sorted(metadata.tables.items()):
        for describe in (
            inspector.get_columns,
            inspector.get_pk_constraint,
            inspector.get_foreign_keys,
            inspector.get_unique_constraints,
            inspector.get_check_constraints,
            inspector.get_indexes,
            inspector.get_table_comment,
        ):
            print(describe(table.name, table.schema))
        print(sorted(str(CreateIndex(index).compile(engine)) for index in table.indexes))
        if table.name == "author":
            with engine.connect() as connection:
                print(connection.execute(select(table).order_by(table.c.id)).all())
