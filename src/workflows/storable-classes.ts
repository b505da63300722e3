import {
  type DataSource,
  DeleteResult,
  type EntityMetadata,
  InsertResult,
  UpdateResult,
} from 'typeorm';

/**
 * The classes whose instances a result may hold. Their keys are stored, so they name tables and
 * not classes, which renames and minifiers change.
 */
export class StorableClasses {
  private readonly keys = new Map<object, string>();
  private readonly prototypes = new Map<string, object>();

  constructor(dataSource: DataSource) {
    // What `step('x', () => repository.update(...))` returns without anyone meaning it to.
    this.add('typeorm:insert', InsertResult);
    this.add('typeorm:update', UpdateResult);
    this.add('typeorm:delete', DeleteResult);
    for (const entity of dataSource.entityMetadatas) {
      const key = entityKey(entity);
      this.add(key, entity.target);
      for (const { propertyPath, type } of entity.allEmbeddeds)
        this.add(`${key}#${propertyPath}`, type);
    }
  }

  keyOf(prototype: object): string | undefined {
    return this.keys.get(prototype);
  }

  prototypeOf(key: string): object | undefined {
    return this.prototypes.get(key);
  }

  private add(key: string, type: unknown): void {
    if (typeof type !== 'function') return;
    const prototype = type.prototype as object;
    // Two classes may map one table, and then only their names tell them apart.
    const unique = this.prototypes.has(key) ? `${key}@${type.name}` : key;
    this.keys.set(prototype, unique);
    this.prototypes.set(unique, prototype);
  }
}

function entityKey({ tablePath, tableType, discriminatorValue }: EntityMetadata): string {
  return tableType === 'entity-child'
    ? `entity:${tablePath}:${discriminatorValue}`
    : `entity:${tablePath}`;
}
