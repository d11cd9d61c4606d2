#!/usr/bin/env node
// The entry point of the `larder` command.
import { main } from '../lib/cli/main.js'

process.exitCode = await main(process.argv.slice(2))
