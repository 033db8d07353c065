"""From a frame to checked arrays: columns, the response, gaps, subjects and the encoder."""
