-- Why a content has no text in the index.
ALTER TABLE search_content ADD skipped text;

-- More formats are read, and some differently, so the indexer reads every content again. Until it
-- has, the old text is found. Unlike an UPDATE, this reaches the rows of every tenant.
ALTER TABLE search_content ALTER is_read TYPE boolean USING false;

-- With no cursor, the indexer looks at every path, and adds the folders.
TRUNCATE search_cursor;
