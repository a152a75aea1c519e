"""What a vault refuses. docs/limits.md states each of these."""

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

NAME_BYTES = 255
TARGET_BYTES = 4095
FILE_BYTES = 2**63 - 1
CHUNK_BYTES = 32 * MIB
XATTR_NAME_BYTES = 255
XATTR_VALUE_BYTES = 64 * KIB
XATTR_LIST_BYTES = 64 * KIB  # All names of one node: the kernel cannot list more.
LABELS = 1000  # The tags, keys and links of one node.
LABEL_VALUE_BYTES = 64 * KIB  # Also a version's app data.
JSON_DEPTH = 64  # Of app data.
LINKED_TEXT_BYTES = 4 * MIB  # The links of a larger Markdown file are not read.
MESSAGE_BYTES = MIB
CHAT_BYTES = 64 * MIB
SYMLINK_HOPS = 40
MERGED_TEXT_BYTES = 16 * MIB  # A larger file is not merged by line.
GREPPED_LINE_BYTES = 64 * MIB  # grep(1) holds a whole line in memory, and so do we for it.

# Past these, `search` knows a file only by its name.
INDEXED_TEXT_BYTES = 16 * MIB
INDEXED_DOCUMENT_BYTES = 64 * MIB  # A PDF, an office file or a mail, with its pictures.
ATTACHMENT_DEPTH = 5  # Mail files that are attached to mail files.
PARSING_SECONDS = 20  # On a core, for one document.
PARSING_BYTES = 2 * GIB
QUERY_CHARACTERS = 2000
EMBEDDED_PASSAGES = 2000  # Of one file: those of a long book.

# Of the MCP server.
ANSWER_CHARACTERS = 30_000  # Of one tool's items or text.
LINE_CHARACTERS = 2000  # Of a line that `grep` or `diff` gives.
EDITED_BYTES = 16 * MIB

# Every folder answers to this name with its past, so no file may take it. The one entry that has it
# is a folder in the root, which no listing shows, and which holds the forks of sandboxes.
VIEW_NAME = b".bvfs"
UNLISTED = b"/" + VIEW_NAME
FORKS_NAME = b"forks"
SANDBOX_FORKS = UNLISTED + b"/" + FORKS_NAME
CONFLICT_MARK = b" (conflict "  # `status` counts each name that holds this.
CONFLICT_REFS = b"sync-conflict"  # And each of git's refs in a folder of this name.
