<PolicySet xmlns="urn:oasis:names:tc:xacml:3.0:core:schema:wd-17" PolicySetId="s"
    PolicyCombiningAlgId="urn:oasis:names:tc:xacml:1.0:policy-combining-algorithm:deny-overrides">
  <Target/>
  <Policy PolicyId="p"
      RuleCombiningAlgId="urn:oasis:names:tc:xacml:1.0:rule-combining-algorithm:permit-overrides">
    <Target/>
    <VariableDefinition VariableId="v">
      <AttributeDesignator Category="c" AttributeId="n" Issuer="i" MustBePresent="true"
          DataType="http://www.w3.org/2001/XMLSchema#integer"/>
    </VariableDefinition>
    <Rule RuleId="r" Effect="Permit">
      <Condition>
        <Apply FunctionId="urn:oasis:names:tc:xacml:3.0:function:any-of">
          <Function FunctionId="urn:oasis:names:tc:xacml:1.0:function:integer-greater-than"/>
          <AttributeValue DataType="http://www.w3.org/2001/XMLSchema#integer">7</AttributeValue>
          <VariableReference VariableId="v"/>
        </Apply>
      </Condition>
    </Rule>
    <ObligationExpressions>
      <ObligationExpression ObligationId="o" FulfillOn="Permit">
        <AttributeAssignmentExpression AttributeId="a">
          <VariableReference VariableId="v"/>
        </AttributeAssignmentExpression>
      </ObligationExpression>
    </ObligationExpressions>
  </Policy>
</PolicySet>
