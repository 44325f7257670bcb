-- A small shop, with every type and constraint that a dump of it should carry.
CREATE TABLE customer (
    id serial PRIMARY KEY,
    name varchar(40) NOT NULL UNIQUE,
    country char(3) DEFAULT 'SE',
    referrer integer REFERENCES customer ON DELETE SET NULL,
    born date CHECK (born > '1900-01-01'),
    photo bytea,
    active boolean NOT NULL DEFAULT true
) WITH (fillfactor = 90);
CREATE TABLE product (code text PRIMARY KEY, price numeric(10, 2) NOT NULL CHECK (price >= 0), weight real, rating double precision);
CREATE TABLE "Order" (id bigserial PRIMARY KEY, customer integer NOT NULL REFERENCES customer ON DELETE CASCADE, placed timestamptz, due timestamp(0));
CREATE TABLE line (
    "order" bigint REFERENCES "Order" ON DELETE CASCADE,
    product text REFERENCES product ON UPDATE CASCADE,
    quantity smallint NOT NULL,
    PRIMARY KEY ("order", product)
);
CREATE TABLE note (body text);
CREATE INDEX ON "Order" (customer, placed DESC);

INSERT INTO customer (name, country, referrer, born, photo, active)
SELECT 'Åsa O''Neil ' || n, CASE n % 4 WHEN 0 THEN 'SE' WHEN 1 THEN 'NOR' WHEN 2 THEN 'F' END, nullif(n / 3, 0),
       date '1950-01-01' + n * 97, decode(md5(n::text), 'hex'), n % 5 > 0
FROM generate_series(1, 200) n;
INSERT INTO product SELECT 'p-' || n, n * 7.015, n / 8.0, 1.0 / n FROM generate_series(1, 50) n;
INSERT INTO "Order" (customer, placed, due)
SELECT n * 7 % 150 + 1, timestamptz '2024-01-01 00:00+02' + n * interval '7 hours 0.25 seconds', timestamp '2024-02-29' + n * interval '1 day'
FROM generate_series(1, 1000) n;
INSERT INTO line SELECT o, 'p-' || (o * p % 41 + 1), p FROM generate_series(1, 1000) o, generate_series(1, 3) p WHERE o % 41 > 0;
INSERT INTO note VALUES (E'tab\tnewline\nbackslash\\'), (E'\\.'), (''), (NULL), ('semi;colon -- $$'), ('twice'), ('twice');
