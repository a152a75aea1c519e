-- A view's rows are folded up to this seq, so a device with an earlier cursor must load them again.
ALTER TABLE guest_view ADD floor bigint NOT NULL DEFAULT 0;
