// Prints what the language service offers at the "|" of each argument.
import { resolve } from 'node:path';
import ts from 'typescript';

const calls = process.argv.slice(2);
const marked = `
  import { OnEvent, type OpenEvents, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
  declare module 'nestjs-typed-events' {
    interface AppEvents { 'db.ready': void; 'order.created': { id: string } }
  }
  declare const bus: TypedEventBus;
  declare const open: TypedEventBus<OpenEvents & { known: number }>;
  ${calls.join(';\n')}`;
const places = [...marked.matchAll(/\|/g)].map(({ index }, earlier) => index - earlier);

const file = resolve('test/types/messages/unsaved.ts');
const read = (path) => (path === file ? marked.replaceAll('|', '') : ts.sys.readFile(path));
const { options } = ts.getParsedCommandLineOfConfigFile('tsconfig.json', {}, ts.sys);
const service = ts.createLanguageService({
  ...ts.sys,
  useCaseSensitiveFileNames: () => true,
  getCompilationSettings: () => options,
  getDefaultLibFileName: ts.getDefaultLibFilePath,
  getScriptFileNames: () => [file],
  getScriptVersion: () => '1',
  getScriptSnapshot: (path) => ts.ScriptSnapshot.fromString(read(path) ?? ''),
});
const offered = (place) => service.getCompletionsAtPosition(file, place, {})?.entries ?? [];
console.log(JSON.stringify(places.map((place) => offered(place).map(({ name }) => name))));
