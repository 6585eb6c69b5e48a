#!/bin/sh
# Cargo's runner under test.sh. sudo resets PATH, which leads to the test tools.
exec sudo --preserve-env env "PATH=$PATH" "$@"
