// Preloaded with --import. On exit, writes the URL of every compiled ESM and CommonJS file to scripts.txt.
import { writeFileSync } from 'node:fs';
import { Session } from 'node:inspector';

const urls = [];
const session = new Session();
session.connect();
session.on('Debugger.scriptParsed', ({ params }) => urls.push(params.url));
session.post('Debugger.enable');
process.on('exit', () => writeFileSync('scripts.txt', urls.join('\n')));
