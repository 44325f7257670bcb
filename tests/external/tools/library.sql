-- A schema with something of each kind that a tool may have to describe.
CREATE SCHEMA archive;
COMMENT ON SCHEMA archive IS 'What is no longer lent';
CREATE TYPE binding AS ENUM ('paper', 'cloth', 'leather');
ALTER TYPE binding ADD VALUE 'board' BEFORE 'cloth';
CREATE TYPE archive.place AS (room text, shelf smallint);
CREATE DOMAIN isbn AS varchar(13) NOT NULL CHECK (VALUE ~ '^[0-9]+$');
CREATE DOMAIN copies AS integer DEFAULT 1 CONSTRAINT some_copies CHECK (VALUE BETWEEN 0 AND 99);
COMMENT ON TYPE binding IS 'How it''s held together';
CREATE SEQUENCE ticket AS integer START 100 INCREMENT 5 MAXVALUE 1000 CYCLE;

CREATE FUNCTION fine(days integer, rate numeric DEFAULT 0.25) RETURNS numeric
    LANGUAGE sql IMMUTABLE STRICT AS 'SELECT days * rate';
CREATE FUNCTION initial(word text) RETURNS text LANGUAGE sql IMMUTABLE RETURN upper(left(word, 1));
COMMENT ON FUNCTION fine IS 'What lateness costs';

CREATE TABLE author (
    id serial PRIMARY KEY,
    name varchar(80) NOT NULL CHECK (name <> ''),
    country char(2) DEFAULT 'SE',
    born date CHECK (born > '1000-01-01' AND born < '2100-01-01' OR born IS NULL),
    mistake integer,
    aliases text[] DEFAULT '{}',
    token uuid UNIQUE DEFAULT gen_random_uuid(),
    mentor integer REFERENCES author ON DELETE SET NULL
);
ALTER TABLE author DROP COLUMN mistake;
COMMENT ON TABLE author IS 'Who wrote';
COMMENT ON COLUMN author.name IS 'As on the cover';

CREATE TABLE book (
    id bigint GENERATED ALWAYS AS IDENTITY (START 10) PRIMARY KEY,
    code isbn,
    title text COLLATE "C" NOT NULL,
    author integer NOT NULL REFERENCES author ON UPDATE CASCADE DEFERRABLE INITIALLY DEFERRED,
    bound binding DEFAULT 'paper',
    stock copies,
    price numeric(8, 2) DEFAULT 0 CHECK (price >= 0),
    taxed numeric GENERATED ALWAYS AS (price * 1.25 + 1) STORED,
    state varchar(10) DEFAULT 'in' CHECK (state IN ('in', 'out')),
    facts jsonb DEFAULT '{"new": true}',
    added timestamptz(3) DEFAULT now(),
    CONSTRAINT one_code UNIQUE (code, bound) INCLUDE (title)
) WITH (fillfactor = 90);
CREATE INDEX book_title ON book (lower(title), price DESC NULLS LAST) WHERE stock > 0;
CREATE INDEX book_like ON book (state varchar_pattern_ops);
CREATE UNIQUE INDEX book_pages ON book (author, ((facts ->> 'pages')::int));
COMMENT ON INDEX book_title IS 'For searches';
COMMENT ON CONSTRAINT one_code ON book IS 'One of each';

CREATE TABLE archive."Loan" (
    book bigint REFERENCES book ON DELETE CASCADE,
    "from" timestamp DEFAULT CURRENT_TIMESTAMP,
    ticket integer DEFAULT nextval('ticket'),
    span interval day to second DEFAULT '14 days',
    due time,
    place archive.place,
    scan bytea,
    weight real DEFAULT -1,
    note json,
    PRIMARY KEY (book, "from")
);

CREATE VIEW cheap AS SELECT id, title, price FROM book WHERE price < 10 AND NOT title LIKE 'The %' WITH CHECK OPTION;
CREATE VIEW output (writer, books, kind) AS
    SELECT a.name, count(*) FILTER (WHERE b.stock > 0), CASE WHEN max(price) > 20 THEN 'dear' ELSE initial(a.name) END
    FROM author a LEFT JOIN book b ON b.author = a.id
    WHERE a.born IS NOT NULL OR EXISTS (SELECT 1 FROM author WHERE mentor = a.id)
    GROUP BY a.id HAVING count(*) >= 0 ORDER BY 2 DESC, a.name LIMIT 10;
CREATE VIEW archive.everything AS
    WITH ranked AS (SELECT state, rank() OVER (PARTITION BY author ORDER BY price DESC) AS place FROM book)
    SELECT state, place, NULL AS year FROM ranked
    UNION ALL SELECT coalesce(name, 'nobody') || '!', n, extract(year FROM born)
    FROM author, generate_series(1, 2) n WHERE id IN (SELECT author FROM book);
CREATE FUNCTION titles(writer integer) RETURNS TABLE (title text, price numeric)
    LANGUAGE sql STABLE AS $$ SELECT title, price FROM public.book WHERE author = writer $$;
ALTER TABLE author RENAME COLUMN born TO birthday;

INSERT INTO author (name, birthday, aliases, token, mentor) VALUES
    ('Lagerlöf', '1858-11-20', '{"S. L.", NULL, "a\\b"}', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', NULL),
    (E'Tab\there', NULL, '[0:0]={x}', 'b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 1);
INSERT INTO book (code, title, author, bound, price, facts, added) VALUES
    ('1', 'Gösta Berling', 1, 'board', 25.5, '{"pages": 400, "tags": ["a\nb"]}', '2020-01-01 12:00:00.1234+01'),
    ('2', 'Nils', 1, DEFAULT, 3, DEFAULT, 'infinity');
INSERT INTO archive."Loan" (book, "from", due, place, scan, note) VALUES
    (10, '2021-02-03 04:05', '17:00', ROW('Blue, "east"', 3), '\x00ff', '{"a":  1}');
