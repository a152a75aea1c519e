"""What people and programs say about a node: tags, metadata, links and chats."""
